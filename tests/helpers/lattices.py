"""Periodic cells: structured ones of any shape and partition, and Gmsh's with inclusions."""

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
from meshes import COMM, box, build

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap

SKEW = np.array([[1.0, 0.0, 0.0], [0.4, 0.9, 0.0], [0.2, -0.3, 1.1]])
HEXAGONAL = np.array([[1.0, 0.0], [0.5, 0.75**0.5]])


def grid(*divisions):
    """The points and the cells of a structured unit square or cube."""
    if len(divisions) == 3:
        return box(*divisions)
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, *divisions)
    points = np.rint(mesh.geometry.x[:, :2] * divisions) / divisions
    return points, np.array(geometry_dofmap(mesh))


class Cell:
    """A structured mesh of some periods of a lattice, whose sides may be wavy."""

    def __init__(self, divisions, vectors=None, partition="slabs", order=1, wave=0.0, periods=1):
        self.dim, self._wave = len(divisions), wave
        self.vectors = np.eye(self.dim) if vectors is None else vectors[: self.dim, : self.dim]
        self._periods = np.append(periods, np.ones(self.dim - 1))
        points, cells = grid(divisions[0] * periods, *divisions[1:])
        rng = np.random.default_rng(0)
        shuffled = rng.permutation(len(points))
        points, cells = points[np.argsort(shuffled)], rng.permuted(shuffled[cells], axis=1)
        points = points * self._periods
        points = points if order > 1 else self._placed(points)
        self.mesh = build(points, cells, partition, order=order, warp=self._placed)

    def _placed(self, points):
        points = np.array(points)
        points[:, :-1] += self._wave * np.sin(2 * np.pi * points[:, 1:])
        return points @ self.vectors

    def coordinates(self, x):
        """Those along the lattice's vectors, with the sides flat."""
        s = np.linalg.solve(self.vectors.T, x[: self.dim])
        for axis in reversed(range(self.dim - 1)):
            s[axis] -= self._wave * np.sin(2 * np.pi * s[axis + 1])
        return s

    def plane(self, axis, position):
        return dolfinx.mesh.locate_entities(
            self.mesh, self.dim - 1, lambda x: np.abs(self.coordinates(x)[axis] - position) < 1e-7
        )

    def sides(self, axes=None):
        return {
            f"along {k}": si.Periodic(self.plane(k, 0), self.plane(k, self._periods[k]))
            for k in (range(self.dim) if axes is None else axes)
        }

    def wavenumbers(self, k):
        """Those of all plane waves with a Bloch wavevector, ascending."""
        orders = np.indices((7,) * self.dim).reshape(self.dim, -1).T - 3
        reciprocal = 2 * np.pi * np.linalg.inv(self.vectors).T
        return np.sort(np.linalg.norm(k + orders @ reciprocal, axis=1))


def in_cells(cell, function):
    """A DG0 Function of the lattice's coordinates."""
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(cell.mesh, ("DG", 0)))
    u.interpolate(lambda x: function(cell.coordinates(x)))
    return u


def _match(dim, vector, number):
    """Give the entities that a vector maps onto each other one mesh, and the tags n and n + 1."""
    shift, occ = np.pad(vector, (0, 3 - len(vector))), gmsh.model.occ
    outer = [tag for _, tag in gmsh.model.getBoundary(gmsh.model.getEntities(dim), oriented=False)]
    centres = {tag: np.array(occ.getCenterOfMass(dim - 1, tag)) for tag in outer}
    pairs = [(a, b) for a in outer for b in outer if np.allclose(centres[a] + shift, centres[b])]
    affine = np.eye(4)
    affine[:3, 3] = shift
    firsts, seconds = np.transpose(pairs).tolist()
    gmsh.model.mesh.setPeriodic(dim - 1, seconds, firsts, affine.ravel())
    gmsh.model.addPhysicalGroup(dim - 1, firsts, number)
    gmsh.model.addPhysicalGroup(dim - 1, seconds, number + 1)


def with_inclusion(path, radius, size, vectors=None, order=2, *, hollow=False, matched=True):
    """Write a cell with a disc or a ball, the volume 2, in its middle. Its sides are from 1 on."""
    vectors = np.eye(2) if vectors is None else vectors
    if COMM.rank == 0:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ, dim, padded = gmsh.model.occ, len(vectors), np.pad(vectors, [(0, 0), (0, 1)])[:, :3]
        shape = [(0, occ.addPoint(*-padded.sum(axis=0) / 2))]
        for vector in padded:
            shape = [each for each in occ.extrude(shape, *vector) if each[0] > shape[0][0]]
        body = occ.addSphere(0, 0, 0, radius) if dim == 3 else occ.addDisk(0, 0, 0, radius, radius)
        if hollow:
            occ.cut(shape, [(dim, body)])
        else:
            inner = occ.fragment(shape, [(dim, body)])[1][1][0][1]
        occ.synchronize()
        for _, tag in gmsh.model.getEntities(dim):
            gmsh.model.addPhysicalGroup(dim, [tag], 1 if hollow or tag != inner else 2)
        for k, vector in enumerate(vectors if matched else ()):
            _match(dim, vector, 2 * k + 1)
        if not matched:
            gmsh.model.mesh.setSize(gmsh.model.getEntities(0)[:1], size / 3)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.ElementOrder", order)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.Barrier()
    return si.read_mesh(path, curved=order > 1)


def tagged_sides(data):
    return {
        f"along {k}": si.Periodic(data.facets(2 * k + 1), data.facets(2 * k + 2))
        for k in range(data.mesh.topology.dim)
    }
