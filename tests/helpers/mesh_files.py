"""One bar of two materials, written in every format and in many odd ways.

Its halves have the tags 1 and 2, and its ends 11 and 12. With conductivities of 1 and 4 its
conductance is 1.6.
"""

import codecs
import gzip
import re
import subprocess
import sys

from mpi4py import MPI

import dolfinx
import gmsh
import meshio
import numpy as np
from meshes import arrays, build, plane

POINTS, CELLS = arrays("halves", 0.5)
TAGS = 1 + (POINTS[CELLS, 0].mean(axis=1) > 0.5).astype(int)
_FACES = CELLS[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3)
FACETS = np.vstack([_FACES[np.isclose(POINTS[_FACES, 0], end).all(axis=1)] for end in (0, 1)])
FACET_TAGS = 11 + (POINTS[FACETS[:, 0], 0] > 0.5).astype(int)
CONDUCTANCE = 1.6


def by_meshio(path, array, points=POINTS, cells=CELLS, tags=TAGS, extra=(), **options):
    blocks = [("triangle", FACETS), ("tetra", cells), *extra]
    values = [FACET_TAGS, tags, *(np.ones(len(block), dtype=int) for _, block in extra)]
    data = {array: values}
    if array == "gmsh:physical":  # one entity for all: Gmsh alone would mix up the tags
        data["gmsh:geometrical"] = [np.ones_like(each) for each in values]
    meshio.write(path, meshio.Mesh(points, blocks, cell_data=data), **options)
    return path


def msh(path, **arguments):
    return by_meshio(path, "gmsh:physical", file_format="gmsh22", binary=False, **arguments)


def by_gmsh(path, options=(), groups=True, more_groups=(), order=1, dim=3):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    occ.fragment([(3, occ.addBox(0, 0, 0, 0.5, 1, 1))], [(3, occ.addBox(0.5, 0, 0, 0.5, 1, 1))])
    occ.synchronize()
    ends = [
        gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, 2)[0][1] for x in (0, 1)
    ]
    named = [
        (3, [1], 1, "Côté gauche"),
        (3, [2], 2, "right"),
        (2, ends[:1], 11, "In let"),
        (2, ends[1:], 12, "out"),
    ]
    for group in (named if groups else []) + [(d, e or ends, *rest) for d, e, *rest in more_groups]:
        gmsh.model.addPhysicalGroup(*group)
    for name, value in {
        "MeshSizeMin": 0.5,
        "MeshSizeMax": 0.5,
        "ElementOrder": order,
        **dict(options),
    }.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def by_dolfinx(path, encoding="HDF5"):
    mesh = build(POINTS, CELLS, comm=MPI.COMM_SELF)
    cells = np.arange(len(CELLS), dtype=np.int32)
    cell_tags = dolfinx.mesh.meshtags(
        mesh, 3, cells, TAGS[mesh.topology.original_cell_index].astype(np.int32)
    )
    facets = np.sort(np.concatenate([plane(mesh, 0, 0.0), plane(mesh, 0, 1.0)]))
    mesh.topology.create_connectivity(2, 3)
    right = dolfinx.mesh.compute_midpoints(mesh, 2, facets)[:, 0] > 0.5
    facet_tags = dolfinx.mesh.meshtags(mesh, 2, facets, 11 + right.astype(np.int32))
    cell_tags.name, facet_tags.name = "Volumes", "Surfaces"
    with dolfinx.io.XDMFFile(
        mesh.comm, path, "w", getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    ) as file:
        file.write_mesh(mesh)
        file.write_meshtags(cell_tags, mesh.geometry)
        file.write_meshtags(facet_tags, mesh.geometry)
    return path


def xdmf_by_meshio(path):
    """In another process: h5py cannot be imported beside the HDF5 of DOLFINx's wheels."""
    source = by_meshio(path.with_suffix(".vtu"), "name_to_read")
    code = "import sys, meshio; meshio.read(sys.argv[1]).write(sys.argv[2])"
    subprocess.run([sys.executable, "-c", code, source, path], check=True)
    return path


def abaqus(path):
    """As people write it: two lists of nodes, comments, lower case, sets of several kinds."""

    def rows(table, first):
        return "".join(f"{first + k}, {', '.join(map(str, row))}\n" for k, row in enumerate(table))

    left, right = (CELLS[tag == TAGS] + 1 for tag in (1, 2))
    path.write_text(
        f"*Heading\nbar\n*Node\n{rows(POINTS[:9], 1)}*NODE, NSET=rest\n{rows(POINTS[9:], 10)}"
        f"*Element, type=dc3d4\n{rows(left[:5], 1001)}** a comment\n{rows(left[5:], 1006)}"
        f"*Element, type=C3D4, elset=B1\n{rows(right[:7], 2001)}"
        f"*Element, type=C3D4H, elset=B2\n{rows(right[7:], 3001)}"
        '*Elset, elset="A", generate\n1001, 1010, 1\n'
        f"*Elset, elset=A, generate\n1011, {1000 + len(left)}, 1\n"
        "*Elset, elset=B\nB1, b2\n"
    )
    return path


def netgen(path):
    """With sections that meshio does not know, and one name on two indices, as Netgen writes."""
    split = np.where(POINTS[CELLS, 1].mean(axis=1) > 0.5, 3, 2)
    by_meshio(path, "netgen:index", tags=np.where(TAGS == 1, 1, split))
    more = (
        b"facedescriptors\n1\n1 1 0 1 1\nmaterials\n3\n1 a\n2 b\n3 b\n"
        b"bcnames\n2\n11\tin let\n12\tout\nface_transparencies\n1\n1 1.0\nendmesh\nTextOutArchive\n"
    )
    return edited(path, lambda data: data.replace(b"endmesh", more))


def edited(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


def windows(data):
    return codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n")


def _with_gaps(data):
    def spread(match):
        words = match[0].split()
        positions = [0] if b"e" in match[0] else range(5, len(words))
        return b" ".join(
            b"%d" % (1000 * int(w) + 7) if k in positions else w for k, w in enumerate(words)
        )

    return re.sub(rb"(?m)^\d+( \S+){3,}$", spread, data)


def _flipped():
    cells = CELLS.copy()
    cells[::2] = cells[::2][:, [1, 0, 2, 3]]
    return cells


_OVERLAPS = [(3, [1, 2], 9, "all"), (2, [], 8, "ends")]
_EMPTY = (b"$PhysicalNames\n4\n", b'$PhysicalNames\n6\n2 40 "nothing"\n3 41 "void"\n')
_NUMBERS = (1, 2, 11, 12)
_NAMES = ("côté GAUCHE", "Right", "in let", "OUT")
_SIDES = (1, 2, "xmin", "xmax")

#: For each file name: how to write it, and the tags of its halves and its ends.
VARIANTS = {
    "v41.msh": (by_gmsh, _NAMES),
    "v41 binary.MSH": (lambda p: by_gmsh(p.with_suffix(".msh"), {"Binary": 1}).rename(p), _NAMES),
    "v22.msh": (lambda p: by_gmsh(p, {"MshFileVersion": 2.2}), _NAMES),
    "v22_binary.msh": (lambda p: by_gmsh(p, {"MshFileVersion": 2.2, "Binary": 1}), _NUMBERS),
    "several_tags_41.msh": (lambda p: by_gmsh(p, more_groups=_OVERLAPS), _NUMBERS),
    "several_tags_22.msh": (
        lambda p: by_gmsh(p, {"MshFileVersion": 2.2}, more_groups=_OVERLAPS),
        _NAMES,
    ),
    "untagged_facets.msh": (lambda p: by_gmsh(p, {"SaveAll": 1}), _NAMES),
    "untagged_half.msh": (lambda p: msh(p, tags=TAGS - 1), (0, 1, 11, 12)),
    "empty_groups.msh": (lambda p: edited(by_gmsh(p), lambda data: data.replace(*_EMPTY)), _NAMES),
    "curved.msh": (lambda p: by_gmsh(p, order=2), _NAMES),
    "windows.msh": (lambda p: edited(by_gmsh(p), windows), _NAMES),
    "latin1.msh": (
        lambda p: edited(by_gmsh(p), lambda data: data.decode().encode("latin-1")),
        _NAMES,
    ),
    "utf16.msh": (
        lambda p: edited(by_gmsh(p), lambda data: data.decode().encode("utf-16")),
        _NAMES,
    ),
    "one_entity.msh": (msh, _NUMBERS),
    "gaps.msh": (lambda p: edited(msh(p), _with_gaps), _NUMBERS),
    "unused_nodes.msh": (
        lambda p: msh(p, points=np.vstack([POINTS, [[9, 9, 9], [0, 0, 0]]])),
        _SIDES,
    ),
    "flipped.msh": (lambda p: msh(p, cells=_flipped()), _NUMBERS),
    "dolfinx.xdmf": (by_dolfinx, _NUMBERS),
    "dolfinx_text.xdmf": (lambda p: by_dolfinx(p, "ASCII"), _NUMBERS),
    "meshio.xdmf": (xdmf_by_meshio, _NUMBERS),
    "binary.vtu": (lambda p: by_meshio(p, "MaterialIDs"), _NUMBERS),
    "windows.vtu": (lambda p: edited(by_meshio(p, "zone", binary=False), windows), _NUMBERS),
    "float_tags.vtu": (lambda p: by_meshio(p, "whatever", tags=TAGS.astype(float)), _NUMBERS),
    "binary.vtk": (lambda p: by_meshio(p, "mat_id"), _NUMBERS),
    "windows.vtk": (
        lambda p: edited(by_meshio(p, "mat_id", file_format="vtk42", binary=False), windows),
        _NUMBERS,
    ),
    "gmsh.vtk": (by_gmsh, _NUMBERS),
    "medit.mesh": (lambda p: by_meshio(p, "medit:ref"), _NUMBERS),
    "binary.meshb": (lambda p: by_meshio(p, "medit:ref"), _NUMBERS),
    "windows.mesh": (lambda p: edited(by_gmsh(p), windows), _SIDES),
    "by_hand.inp": (abaqus, ("a", "B", "xmin", "xmax")),
    "windows.inp": (
        lambda p: edited(by_gmsh(p, {"SaveGroupsOfElements": 1}, order=2), windows),
        (_NAMES[0], "right", "xmin", "xmax"),
    ),
    "netgen.vol": (netgen, ("a", "b", "in let", "out")),
    "windows.vol.gz": (
        lambda p: edited(
            by_meshio(p.with_suffix(""), "netgen:index"), lambda d: gzip.compress(windows(d))
        ).rename(p),
        _NUMBERS,
    ),
}
