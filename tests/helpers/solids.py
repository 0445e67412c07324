"""A cube of hexahedra, prisms, pyramids and tetrahedra, or a square of quadrangles and triangles.

The writers here follow the manuals of the formats that no library of ours writes.
"""

import itertools
import warnings
from typing import NamedTuple

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from meshes import COMM
from writers import exodus_file, lines

import dolfinx_sparseinv as si
from dolfinx_sparseinv._compat import geometry_dofmap
from dolfinx_sparseinv.grid.maps import coordinate_element

_CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat([0, 1], 4)[
    :, None
] * [0, 0, 1]
_INWARD = [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]

#: By dimension and number of vertices: Gmsh's type, and the facets.
KINDS = {
    (1, 2): (1, ""),
    (2, 3): (2, "01 12 20"),
    (2, 4): (3, "01 12 23 30"),
    (3, 4): (4, "013 123 032 021"),
    (3, 5): (7, "014 124 234 304 0321"),
    (3, 6): (6, "0143 1254 0352 021 345"),
    (3, 8): (5, "0154 1265 2376 0473 0321 4567"),
}


def words(text):
    return [list(map(int, word)) for word in text.split()]


class Mixed(NamedTuple):
    """Lists of a tag and some vertices: volumes 1 and 2 meet at x = 0.5, and 11 and 12 end them."""

    dim: int
    points: np.ndarray
    cells: list
    facets: list


def _block(dim, corner, n, pyramids):
    """The cells of one block, by the numbers of its corners; 8 is its centre."""
    if dim == 2:
        return [[0, 1, 2], [0, 2, 3]] if sum(corner) % 3 == 1 else [[0, 1, 2, 3]]
    if corner[0] % 2 and corner[1] % 2:
        return [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]
    if pyramids and corner[0] % 2 == corner[1] % 2 == 0 and corner[2] == n - 1:
        return [[*face, 8] for face in _INWARD if face[0] != 4] + [[4, 7, 6, 8], [4, 6, 5, 8]]
    return [list(range(8))]


def mixed(dim=3, n=2, seed=None, warp=0.0, only=False, pyramids=True):
    """With a seed it is numbered at random. The warp keeps the nodes of each tagged plane in it.

    It has `only` quadrangles or hexahedra if asked to.
    """
    numbers, cells = {}, []
    for corner in itertools.product(range(n), repeat=dim):
        spots = np.vstack([_CUBE, [0.5] * 3])[:, :dim] + corner
        for cell in [list(range(2**dim))] if only else _block(dim, corner, n, pyramids):
            vertices = [numbers.setdefault(tuple(spots[k]), len(numbers)) for k in cell]
            cells.append((1 + (2 * corner[0] >= n), vertices))
    points = np.array(list(numbers)) / n
    sides = (
        [cell[k] for k in face] for _, cell in cells for face in words(KINDS[dim, len(cell)][1])
    )
    facets = [
        (11 + end, side) for side in sides for end in (0, 1) if (points[side, 0] == end).all()
    ]
    is_free = ~np.isin(points, [0, 1]) & ((points != 0.5) | (np.arange(dim) > 0))
    points = points + is_free * warp / n * np.random.default_rng(7).uniform(-1, 1, points.shape)
    if seed is not None:
        random = np.random.default_rng(seed)
        new = random.permutation(len(points))
        points = points[np.argsort(new)]
        cells = [
            (cells[k][0], _turned(dim, new[cells[k][1]], random))
            for k in random.permutation(len(cells))
        ]
        facets = [(tag, np.roll(new[side], random.integers(4))) for tag, side in facets]
    return Mixed(dim, np.pad(points, [(0, 0), (0, 3 - dim)]), cells, facets)


def _turned(dim, vertices, random):
    """The same cell from another corner, of either orientation."""
    moves = {(3, 8): "12305674 04513762 45670123", (3, 6): "120453 345012", (3, 5): "12304 03214"}
    moves = words(moves.get((dim, len(vertices)), "1230 0321" if len(vertices) == 4 else "120 021"))
    for move in random.integers(len(moves), size=9):
        vertices = vertices[moves[move]]
    return vertices


def bend(x, sign=1):
    """A quadratic shear, which keeps volumes and the planes of one x."""
    return x + sign * 0.3 * (x[..., :1] * (1 - x[..., :1])) * [0, 1, 0]


def by_gmsh(path, mesh, order=1, **options):
    """Above the first order it is bent."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    model, numbers = gmsh.model, itertools.count(1)
    for dim, listed in ((mesh.dim, mesh.cells), (mesh.dim - 1, mesh.facets)):
        for tag in sorted({int(tag) for tag, _ in listed}):
            model.addDiscreteEntity(dim, tag)
            model.addPhysicalGroup(dim, [tag], tag, f"g{tag}")
        if dim == mesh.dim:
            model.mesh.addNodes(dim, 1, 1 + np.arange(len(mesh.points)), mesh.points.ravel())
        for tag, vertices in listed:
            kind = KINDS[dim, len(vertices)][0]
            model.mesh.addElementsByType(int(tag), kind, [next(numbers)], np.add(vertices, 1))
    if order > 1:
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
        model.mesh.setOrder(order)
        labels, x, _ = model.mesh.getNodes()
        for label, point in zip(labels, bend(x.reshape(-1, 3)), strict=True):
            model.mesh.setNode(label, point, [])
    gmsh.write(str(path))
    gmsh.finalize()


def with_nodes(mesh, layouts):
    """Return points, cells and facets, where each element has the means that its layout names.

    A layout is chosen by the dimension and the number of vertices. Further nodes bend the mesh.
    """
    numbers = {(k,): k for k in range(len(mesh.points))}

    def nodes(dim, vertices):
        means = words(layouts.get((dim, len(vertices)), "")) or [[k] for k in range(len(vertices))]
        names = (tuple(sorted(vertices[k] for k in mean)) for mean in means)
        return np.array([numbers.setdefault(name, len(numbers)) for name in names])

    cells = [(tag, nodes(mesh.dim, vertices)) for tag, vertices in mesh.cells]
    facets = [(tag, nodes(mesh.dim - 1, vertices)) for tag, vertices in mesh.facets]
    points = np.array([mesh.points[list(name)].mean(axis=0) for name in numbers])
    return bend(points) if len(points) > len(mesh.points) else points, cells, facets


def row(*numbers):
    return " ".join(map(str, np.hstack(numbers).astype(int))) + "\n"


def elmer(path, mesh, order=1):
    layouts = {
        (2, 3): "0 1 2 01 12 20",
        (2, 4): "0 1 2 3 01 12 23 30",
        (3, 4): "0 1 2 3 01 12 20 03 13 23",
        (3, 5): "0 1 2 3 4 01 12 23 30 04 14 24 34",
        (3, 6): "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25",
        (3, 8): "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74",
    }
    points, cells, facets = with_nodes(mesh, layouts if order > 1 else {})
    path.mkdir()
    (path / "mesh.header").write_text(f"{len(points)} {len(cells)} {len(facets)}\n")
    (path / "mesh.nodes").write_text(lines("%d -1 %r %r %r", 1 + np.arange(len(points)), points))
    for name, dim, given, listed, parents in (
        ("elements", mesh.dim, mesh.cells, cells, []),
        ("boundary", mesh.dim - 1, mesh.facets, facets, [1, 0]),
    ):
        families = [min(len(vertices) + (dim == 3), 8) for _, vertices in given]
        (path / f"mesh.{name}").write_text(
            "".join(
                row(k + 1, tag, parents, 100 * families[k] + len(nodes), nodes + 1)
                for k, (tag, nodes) in enumerate(listed)
            )
        )
    (path / "mesh.names").write_text(
        "! ----- names for bodies -----\n$ g1 = 1\n$ g2 = 2\n"
        "! ----- names for boundaries -----\n$ g11 = 11\n$ g12 = 12\n"
    )


def netgen(path, mesh, order=1):
    layouts = {
        (3, 4): "0 1 2 3 01 02 03 12 13 23",
        (3, 5): "0 1 2 3 4 01 23 03 12 04 14 24 34",
        (3, 6): "0 1 2 3 4 5 01 02 12 03 14 25 34 35 45",
        (3, 8): "0 1 2 3 4 5 6 7 01 23 03 12 45 67 47 56 04 15 26 37",
    }
    points, cells, facets = with_nodes(mesh, layouts if order > 1 else {})
    path.write_text(
        f"mesh3d\ndimension\n3\n\nsurfaceelements\n{len(facets)}\n"
        + "".join(row(1, tag, 1, 0, len(nodes), nodes + 1) for tag, nodes in facets)
        + f"\nvolumeelements\n{len(cells)}\n"
        + "".join(row(tag, len(nodes), nodes + 1) for tag, nodes in cells)
        + "\n   surf1   surf2      p1      p2\nedgesegmentsgi2\n0\n"
        + f"\npoints\n{len(points)}\n{lines('%r %r %r', points)}\nendmesh\n"
    )


def comsol(path, mesh, order=1):
    """Its nodes are those of the reference cell's lattice, sorted by z, y and x."""
    corners = {
        (2, 3): _CUBE[[0, 1, 3]],
        (2, 4): _CUBE[:4],
        (3, 4): _CUBE[[0, 1, 3, 4]],
        (3, 8): _CUBE,
    }
    corners |= {(3, 5): _CUBE[:5], (3, 6): _CUBE[[0, 1, 3, 4, 5, 7]], (1, 2): _CUBE[:2]}
    names = {
        (1, 2): "edg",
        (2, 3): "tri",
        (2, 4): "quad",
        (3, 4): "tet",
        (3, 5): "pyr",
        (3, 6): "prism",
        (3, 8): "hex",
    }
    layouts = {}
    for kind, x in corners.items():
        pairs = list(itertools.combinations(range(len(x)), 2)) if order > 1 else []
        further = {}
        for pair in pairs:
            further.setdefault(tuple(x[list(pair)].sum(axis=0)[::-1]), set()).update(pair)
        means = [[k] for k in np.lexsort(x.T)] + [sorted(further[spot]) for spot in sorted(further)]
        layouts[kind] = " ".join("".join(map(str, mean)) for mean in means)
    points, cells, facets = with_nodes(mesh, layouts)
    blocks = {}
    for dim, given, listed in ((mesh.dim, mesh.cells, cells), (mesh.dim - 1, mesh.facets, facets)):
        for (_, vertices), (tag, nodes) in zip(given, listed, strict=True):
            name = names[dim, len(vertices)] + ("2" if order > 1 else "")
            blocks.setdefault(name, []).append([tag - (dim < mesh.dim), *nodes])
    text = f"0 1\n1\n1 m\n1\n3 obj\n0 0 1\n4 Mesh\n4\n{mesh.dim}\n{len(points)}\n0\n"
    text += lines(" ".join(["%r"] * mesh.dim), points[:, : mesh.dim]) + f"{len(blocks)}\n"
    for name, rows in blocks.items():
        text += f"{len(name)} {name}\n{len(rows[0]) - 1}\n{len(rows)}\n"
        text += "".join(row(each[1:]) for each in rows) + f"{len(rows)}\n"
        text += "".join(row(each[0]) for each in rows)
    path.write_text(text)


def mfem(path, mesh):
    geometries = {(1, 2): 1, (2, 3): 2, (2, 4): 3, (3, 4): 4, (3, 8): 5, (3, 6): 6, (3, 5): 7}
    text = f"MFEM mesh v1.3\ndimension\n{mesh.dim}\n"
    for word, dim, listed in (
        ("elements", mesh.dim, mesh.cells),
        ("boundary", mesh.dim - 1, mesh.facets),
    ):
        text += f"{word}\n{len(listed)}\n"
        text += "".join(row(tag, geometries[dim, len(each)], each) for tag, each in listed)
    text += 'attribute_sets\n2\ng1 1 1\n"g2" 1 2\n'
    path.write_text(f"{text}vertices\n{len(mesh.points)}\n3\n{lines('%r %r %r', mesh.points)}")


def sides_of(mesh):
    """The tag, the cell and its facet in the order of `KINDS`, which is that of Exodus."""
    tags = {frozenset(vertices): tag for tag, vertices in mesh.facets}
    for number, (_, cell) in enumerate(mesh.cells):
        for k, face in enumerate(words(KINDS[mesh.dim, len(cell)][1])):
            if tag := tags.get(frozenset(cell[each] for each in face)):
                yield tag, number, k


def abaqus(path, mesh):
    """With surfaces by the faces of elements, and keywords that go on in the next line."""
    types = {
        (2, 3): "DC2D3",
        (2, 4): "CPS4R",
        (3, 4): "C3D4",
        (3, 5): "C3D5",
        (3, 6): "DC3D6",
        (3, 8): "C3D8R",
    }
    faces = {(3, 4): "2341", (3, 5): "23451", (3, 6): "34512", (3, 8): "345612"}
    path.with_suffix(".nodes").write_text(
        lines("%d, %r, %r, %r", 1 + np.arange(len(mesh.points)), mesh.points)
    )
    text = f"*Node\n*Include,\n input={path.stem}.nodes\n"
    for k, (tag, cell) in enumerate(mesh.cells):
        text += f"*Element,\ntype={types[mesh.dim, len(cell)]},\n elset=g{tag}\n"
        text += row(k + 1, np.add(cell, 1)).replace(" ", ", ")
    for tag, cell, k in sides_of(mesh):
        face = faces.get((mesh.dim, len(mesh.cells[cell][1])), "1234")[k]
        text += f"*Surface,\n name=g{tag}\n{cell + 1}, S{face}\n"
    path.write_text(text)


def exodus(path, mesh, order=1, more_sides=()):
    layouts = {
        (2, 3): "0 1 2 01 12 20",
        (2, 4): "0 1 2 3 01 12 23 30 0123",
        (3, 4): "0 1 2 3 01 12 20 03 13 23",
        (3, 5): "0 1 2 3 4 01 12 23 30 04 14 24 34",
        (3, 6): "0 1 2 3 4 5 01 12 20 03 14 25 34 45 53",
        (3, 8): "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74",
    }
    names = {
        (2, 3): "TRI",
        (2, 4): "QUAD",
        (3, 4): "TETRA",
        (3, 5): "PYRAMID",
        (3, 6): "WEDGE",
        (3, 8): "HEX",
    }
    mesh = mesh._replace(cells=sorted(mesh.cells, key=lambda cell: (cell[0], len(cell[1]))))
    points, cells, _ = with_nodes(mesh, layouts if order > 1 else {})
    blocks, sets = {}, {}
    for (tag, vertices), (_, nodes) in zip(mesh.cells, cells, strict=True):
        kind = f"{names[mesh.dim, len(vertices)]}{len(nodes)}"
        blocks.setdefault((100 * tag + len(vertices), f"g{tag}", kind), []).append(nodes)
    for tag, cell, k in (*sides_of(mesh), *more_sides):
        sets.setdefault((tag, f"g{tag}"), []).append((cell + 1, k + 1))
    exodus_file(
        path,
        points[:, : mesh.dim],
        [(*key, np.array(rows)) for key, rows in blocks.items()],
        [(*key, *np.transpose(rows)) for key, rows in sets.items()],
    )


def dolfin(path, mesh):
    """Of quadrangles or of hexahedra alone."""
    name = ("quadrilateral", "hexahedron")[mesh.dim - 2]
    order = [0, 1, 3, 2, 4, 5, 7, 6][: 2**mesh.dim]
    local = [0, 3, 1, 2] if mesh.dim == 2 else [2, 5, 3, 4, 0, 1]
    text = f'<dolfin><mesh celltype="{name}" dim="3"><vertices size="{len(mesh.points)}">\n'
    text += lines(
        '<vertex index="%d" x="%r" y="%r" z="%r"/>', np.arange(len(mesh.points)), mesh.points
    )
    text += f'</vertices><cells size="{len(mesh.cells)}">\n'
    for k, (_, cell) in enumerate(mesh.cells):
        vertices = " ".join(f'v{i}="{cell[each]}"' for i, each in enumerate(order))
        text += f'<{name} index="{k}" {vertices}/>\n'
    text += "</cells><domains>"
    for dim, values in (
        (mesh.dim, [(k, 0, tag) for k, (tag, _) in enumerate(mesh.cells)]),
        (mesh.dim - 1, [(cell, local[k], tag) for tag, cell, k in sides_of(mesh)]),
    ):
        text += f'<mesh_value_collection type="uint" dim="{dim}" size="{len(values)}">\n'
        text += lines('<value cell_index="%d" local_entity="%d" value="%d"/>', np.array(values))
        text += "</mesh_value_collection>"
    path.write_text(text + "</domains></mesh></dolfin>")


def read(path, write, *arguments, curved=False, **options):
    if COMM.rank == 0:
        write(path, *arguments, **options)
    COMM.Barrier()
    with warnings.catch_warnings(action="error", category=UserWarning):
        return si.read_mesh(path, COMM, curved=curved)


def simplices(mesh, digits=9):
    """All ranks' cells, as sets of points."""
    corners = mesh.geometry.x[geometry_dofmap(mesh)]
    corners = (corners.round(digits) if digits else corners).tolist()
    return {frozenset(map(tuple, cell)) for cell in mesh.comm.allreduce(corners)}


def measure(data, kind, tag):
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    one = fem.Constant(
        data.mesh, fem.Function(fem.functionspace(data.mesh, ("DG", 0))).dtype.type(1)
    )
    form = fem.form(one * ufl.Measure(kind, data.mesh, subdomain_data=tags)(tag))
    return COMM.allreduce(fem.assemble_scalar(form)).real


def unbent(mesh):
    """Whether every node is where the bent image of a straight simplex has it."""
    nodes = bend(mesh.geometry.x[geometry_dofmap(mesh)], -1)
    edges = nodes[:, 1 : mesh.topology.dim + 1] - nodes[:, :1]
    return np.allclose(nodes, nodes[:, :1] + coordinate_element(mesh).points @ edges, 0, 1e-5)
