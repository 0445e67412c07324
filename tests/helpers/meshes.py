"""Small meshes, as arrays and in any partition."""

import functools

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import numpy as np
import ufl

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap

COMM = MPI.COMM_WORLD

#: How cells are dealt to ranks, and whether they are ghosted across facets.
PARTITIONS = ["slabs", "slabs-ghosted", "scattered-ghosted", "one-empty"]


def _shapes(occ, name):
    if name == "cube":
        occ.addBox(0, 0, 0, 1, 1, 1)
    elif name == "halves":  # conforming at x = 0.5
        occ.fragment([(3, occ.addBox(0, 0, 0, 0.5, 1, 1))], [(3, occ.addBox(0.5, 0, 0, 0.5, 1, 1))])
    elif name == "fin":  # conforming on a square in the plane z = 0.5
        occ.fragment(
            [(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(2, occ.addRectangle(0.25, 0.25, 0.5, 0.5, 0.5))]
        )
    elif name == "ball":
        occ.addSphere(0, 0, 0, 0.6)
    elif name == "torus":
        occ.addTorus(0, 0, 0, 0.6, 0.25)
    elif name == "shell":
        occ.cut([(3, occ.addSphere(0, 0, 0, 0.7))], [(3, occ.addSphere(0, 0, 0, 0.3))])
    elif name == "two":
        occ.addBox(0, 0, 0, 1, 1, 1)
        occ.addBox(2, 0, 0, 1, 1, 0.5)
    elif name == "pierced":
        occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(0.3, 0.2, 0, 0.3, 0.3, 1))])
    elif name == "L":
        occ.cut([(3, occ.addBox(-1, -1, 0, 2, 2, 1))], [(3, occ.addBox(0, -1, 0, 1, 1, 1))])
    elif name == "guide":  # conforming at x = 3
        boxes = [(3, occ.addBox(x, 0, 0, 3, 0.15, 0.15)) for x in (0, 3)]
        occ.fragment(boxes[:1], boxes[1:])
    elif name == "square":  # conforming at x = 0.5
        halves = [(2, occ.addRectangle(x, 0, 0, 0.5, 1)) for x in (0, 0.5)]
        occ.fragment(halves[:1], halves[1:])
    elif name == "annulus":
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0.1, 0, 0, 0.4, 0.4))])
    elif name == "ellipse in air":
        occ.fragment([(2, occ.addDisk(0, 0, 0, 1, 0.5))], [(2, occ.addDisk(0, 0, 0, 1.5, 1.5))])
    elif name == "ball in air":
        occ.fragment([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addSphere(0, 0, 0, 1.5))])
    elif name == "coated sphere":  # an eighth, with the radii 1, 1.5 and 2
        balls = [[(3, occ.addSphere(0, 0, 0, r, -1, 0, np.pi / 2, np.pi / 2))] for r in (1, 1.5, 2)]
        occ.cut(occ.fragment(balls[1], balls[2])[0], balls[0])
    elif name == "half rings":  # with the same radii, at x >= 0
        discs = [[(2, occ.addDisk(0, 0, 0, r, r))] for r in (1, 1.5, 2)]
        left = (2, occ.addRectangle(-3, -3, 0, 3, 6))
        occ.cut(occ.fragment(discs[1], discs[2])[0], [*discs[0], left])
    elif name == "quarters":  # conforming at x = 0.5 and y = 0.5
        parts = [(2, occ.addRectangle(x, y, 0, 0.5, 0.5)) for x in (0, 0.5) for y in (0, 0.5)]
        occ.fragment(parts[:1], parts[1:])
    elif name == "quarter bars":  # the same
        parts = [(3, occ.addBox(x, y, 0, 0.5, 0.5, 1)) for x in (0, 0.5) for y in (0, 0.5)]
        occ.fragment(parts[:1], parts[1:])
    elif name == "plane L":
        occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, -1, 0, 1, 1))])
    elif name == "line":  # conforming at x = 0.5 and z = 0.1
        boxes = [(3, occ.addBox(x, 0, z, 0.5, 0.1, 0.1)) for x in (0, 0.5) for z in (0, 0.1)]
        occ.fragment(boxes[:1], boxes[1:])
    elif name == "plane line":
        halves = [(2, occ.addRectangle(x, 0, 0, 0.5, 0.1)) for x in (0, 0.5)]
        occ.fragment(halves[:1], halves[1:])
    elif name.endswith("duct"):  # conforming at x = 0 and 1.5
        spans = [(-0.5, 0.5), (0, 1.5), (1.5, 0.5)]
        parts = [(2, occ.addRectangle(x, 0, 0, length, 0.5**0.5)) for x, length in spans]
        parts = occ.fragment(parts[:1], parts[1:])[0]
        if name == "duct":
            occ.extrude(parts, 0, 0, 0.12)
    elif name == "coax":
        occ.cut(*([(3, occ.addCylinder(0, 0, 0, 0, 0, 1, radius))] for radius in (1, 0.4)))
    elif name == "strip":
        occ.addRectangle(0, 0, 0, 6, 0.15)
    if name.endswith("resistor"):
        corners = [occ.addPoint(x, y, 0) for x, y in [(1, 0), (2, 0), (2, 2), (1, 1)]]
        loop = occ.addCurveLoop([occ.addLine(corners[k - 1], corners[k]) for k in range(4)])
        face = occ.addPlaneSurface([loop])
    if name == "resistor":
        occ.extrude([(2, face)], 0, 0, 1)
    elif name == "layered resistor":
        occ.extrude(occ.extrude([(2, face)], 0, 0, 0.5)[:1], 0, 0, 0.5)


def _generate(name, size, order=1):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    _shapes(gmsh.model.occ, name)
    gmsh.model.occ.synchronize()
    for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": order}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(gmsh.model.getDimension())


@functools.cache
def arrays(name, size):
    """The points and the cells of an unstructured Gmsh mesh."""
    result = None
    if COMM.rank == 0:
        _generate(name, size)
        dim = gmsh.model.getDimension()
        tags, x, _ = gmsh.model.mesh.getNodes()
        used, cells = np.unique(
            gmsh.model.mesh.getElementsByType(2 * dim - 2)[1], return_inverse=True
        )
        result = (
            x.reshape(-1, 3)[np.argsort(tags), :dim][np.searchsorted(np.sort(tags), used)],
            cells.reshape(-1, dim + 1),
        )
        gmsh.finalize()
    return COMM.bcast(result)


def box(*divisions):
    """The points and the cells of a structured unit cube."""
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, *divisions)
    return np.rint(mesh.geometry.x * divisions) / divisions, np.array(geometry_dofmap(mesh))


def _destinations(points, cells, partition, ranks):
    """Each cell's owner, then the ranks that ghost it."""
    heights = np.nan_to_num(points[cells].mean(axis=1)) @ [1, 0.3, 0.2][: points.shape[1]]
    order, size = np.argsort(np.argsort(heights)), cells.shape[1]
    if partition == "one-empty":
        owners = 1 + order * (ranks - 1) // len(cells)
    elif partition.startswith("scattered"):
        owners = np.random.default_rng(0).integers(ranks, size=len(cells))
    else:
        owners = order * ranks // len(cells)
    lists = [[owner] for owner in owners.tolist()]
    if partition.endswith("ghosted"):
        sides = [np.delete(np.arange(size), k) for k in range(size)]
        faces = np.sort(cells[:, sides], axis=2).reshape(-1, size - 1)
        by_face = np.lexsort(faces.T)
        twins = np.flatnonzero((faces[by_face[1:]] == faces[by_face[:-1]]).all(axis=1))
        for a, b in zip(by_face[twins] // size, by_face[twins + 1] // size, strict=True):
            for cell, rank in ((a, owners[b]), (b, owners[a])):
                lists[cell] += [rank] * (rank not in lists[cell])
    return lists


def bulge(x):
    """A smooth map of rows of points, which keeps the planes x = 0 and x = 1."""
    x = np.array(x)
    x[:, 1:] += 0.15 * np.sin(2 * x[:, :-1] + 1)
    x[:, 0] += 0.1 * np.sin(np.pi * x[:, 0]) * np.cos(2 * x[:, 1])
    return x


def _with_nodes(points, cells, element):
    """The nodes of a higher geometric degree, on straight cells."""
    weights = np.column_stack([1 - element.points.sum(axis=1), element.points])
    everywhere = np.vstack([points, (weights @ points[cells]).reshape(-1, points.shape[1])])
    numbers = {}
    nodes = [numbers.setdefault(tuple(x), len(numbers)) for x in np.round(everywhere + 1e-11, 8)]
    table = np.reshape(nodes[len(points) :], (len(cells), len(weights)))
    return everywhere[np.unique(nodes, return_index=True)[1]], table


def build(points, cells, partition="slabs", comm=COMM, order=1, warp=bulge):
    """A DOLFINx mesh from arrays that every rank has; at a higher order, warped."""
    cell, x, nodes = "triangle" if cells.shape[1] == 3 else "tetrahedron", points, cells
    element = basix.ufl.element("Lagrange", cell, order, shape=points.shape[1:])
    if order > 1:
        x, nodes = _with_nodes(points, cells, element.basix_element)
        x = warp(x)
    if comm.rank:
        x, nodes, cells = x[:0], nodes[:0], cells[:0]

    def partitioner(*_):
        lists = _destinations(points, cells, partition, comm.size) if len(cells) else []
        offsets = np.cumsum([0, *map(len, lists)]).astype(np.int32)
        ranks = np.array([rank for each in lists for rank in each], dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks, offsets)

    return dolfinx.mesh.create_mesh(
        comm,
        cells=nodes.astype(np.int64),
        x=np.ascontiguousarray(x),
        e=ufl.Mesh(element),
        partitioner=partitioner if comm.size > 1 else None,
    )


def unstructured(name="cube", size=0.35, partition="slabs", comm=COMM, order=1):
    return build(*arrays(name, size), partition, comm, order)


@functools.cache
def small(dim, partition="scattered-ghosted", order=1):
    """A unit square or cube of a few dozen cells in any order, conforming at x = 0.5."""
    points, cells = arrays(*(("square", 0.3) if dim == 2 else ("halves", 1.0)))
    return build(points, np.random.default_rng(0).permuted(cells, axis=1), partition, order=order)


@functools.cache
def quarters(dim, partition="scattered-ghosted", order=1):
    """The same, conforming at y = 0.5 too."""
    points, cells = arrays(*(("quarters", 0.2) if dim == 2 else ("quarter bars", 0.6)))
    return build(points, np.random.default_rng(0).permuted(cells, axis=1), partition, order=order)


def by_gmsh(path, name, size, order):
    """Write a mesh file whose cells follow the curved surfaces of a shape."""
    if COMM.rank == 0:
        _generate(name, size, order)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.Barrier()
    return path


def plane(mesh, axis, position):
    """The facets in a plane, on the boundary or inside."""
    return dolfinx.mesh.locate_entities(
        mesh, mesh.topology.dim - 1, lambda x: np.isclose(x[axis], position, atol=1e-12)
    )


def at_radius(mesh, radius):
    """The facets whose vertices lie on a circle or a sphere around the origin."""
    return dolfinx.mesh.locate_entities(
        mesh, mesh.topology.dim - 1, lambda x: np.isclose(np.linalg.norm(x, axis=0), radius)
    )


def ends(mesh, axis=0):
    """Electrodes at 1 and 0 on the planes x = 0 and x = 1, or on those of another axis."""
    return {
        "a": si.Potential(plane(mesh, axis, 0.0), 1.0),
        "b": si.Potential(plane(mesh, axis, 1.0), 0.0),
    }


def boundary(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)
