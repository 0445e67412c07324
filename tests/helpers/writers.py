"""Writers of any tagged mesh in each format: by the format's own library, or else by its manual.

They are quick enough for a million cells, so the benchmarks and the fuzzer use them too.
"""

import itertools
import pickle
import subprocess
import sys
from typing import NamedTuple

import gmsh
import meshio
import numpy as np
import scipy.io

OPPOSITE = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])


class Tagged(NamedTuple):
    """Cells and boundary facets with one tag each. A facet is opposite a vertex of its owner."""

    points: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    owners: np.ndarray
    opposite: np.ndarray
    facet_tags: np.ndarray

    @property
    def facets(self):
        return self.cells[self.owners[:, None], OPPOSITE[self.opposite]]


def random_box(seed, n=2, shuffled=True):
    """A warped cube with slabs for volumes and three tagged sides, numbered at random."""
    random = np.random.default_rng(seed)
    lattice = np.indices((n + 1,) * 3).reshape(3, -1).T
    strides = np.array([(n + 1) ** 2, n + 1, 1])
    paths = np.array([np.cumsum([0, *strides[list(p)]]) for p in itertools.permutations(range(3))])
    cells = (np.flatnonzero((lattice < n).all(axis=1))[:, None, None] + paths).reshape(-1, 4)
    if shuffled:
        order = random.permutation(len(lattice))
        lattice, cells = lattice[order], np.argsort(order)[random.permutation(cells)]
        cells = random.permuted(cells, axis=1)
    corners = lattice[cells]
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    numbers = random.choice(np.arange(1, 90), 5, replace=False)
    sides = [
        np.nonzero((lattice[cells, axis] == end)[:, OPPOSITE].all(axis=2))
        for axis, end in ((0, 0), (0, n), (2, 0))
    ]
    points = (lattice + random.uniform(-0.1, 0.1, lattice.shape)) / n + random.uniform(-2, 2, 3)
    return Tagged(
        points.round(4),  # which Nastran's small fields can hold
        cells,
        numbers[2 * lattice[cells, 0].min(axis=1) // n],
        *np.hstack(sides),
        np.repeat(numbers[2:], [len(owners) for owners, _ in sides]),
    )


def lines(pattern, *columns):
    """Rows of some columns, each by a % pattern."""
    table = np.column_stack(columns)
    return (pattern + "\n") * len(table) % tuple(table.ravel().tolist())


def labels(things):
    """Numbers with gaps, as files have them."""
    return 3 * np.arange(len(things)) + 7


def abaqus(path, mesh):
    node, element = labels(mesh.points), labels(mesh.cells)
    text = "*Heading\n*Part, name=P\n*Node\n" + lines("%d, %r, %r, %r", node, mesh.points)
    text += "*Element, type=DC3D4\n" + lines("%d, %d, %d, %d, %d", element, node[mesh.cells])
    for tag in np.unique(mesh.tags):
        text += f"*Elset, elset=v{tag}\n" + lines("%d,", element[mesh.tags == tag])
    text += "*End Part\n*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance\n"
    face = np.array([3, 4, 2, 1])[mesh.opposite]
    for tag in np.unique(mesh.facet_tags):
        ours = mesh.facet_tags == tag
        text += f"*Surface, name=s{tag}\n"
        text += lines("P-1.%d, S%d", element[mesh.owners[ours]], face[ours])
    path.write_text(text + "*End Assembly\n")


def nastran(path, mesh, style="small"):
    grid, tetra, tria = {
        "small": (
            "GRID    %-8d        " + "%8.4f" * 3,
            "CTETRA  " + "%8d" * 6,
            "CTRIA3  " + "%8d" * 5,
        ),
        "free": ("grid,%d,,%r,%r,%r", "ctetra,%d,%d,%d,%d,%d,%d", "ctria3\t%d\t%d\t%d\t%d\t%d"),
        "large": (
            "GRID*   %16d" + " " * 16 + "%16.8E%16.8E*\n*       %16.8E",
            "CTETRA* " + "%16d" * 4 + "\n*       %16d%16d",
            "CTRIA3*,%d,%d,%d,%d,*A\n*A,%d",
        ),
    }[style]
    node = labels(mesh.points)
    path.write_text(
        "SOL 101\nCEND\nTITLE = a, b\nBEGIN BULK\n$ nodes\n"
        + lines(grid, node, mesh.points)
        + lines(tetra, labels(mesh.cells), mesh.tags, node[mesh.cells])
        + lines(tria, 1 + labels(mesh.owners), mesh.facet_tags, node[mesh.facets])
        + "ENDDATA\n"
    )


def comsol(path, mesh, version=4, selections=()):
    count, lowest = 1 + len(selections), int(version == 2)
    text = f"# Major & minor version\n0 1\n{count} # number of tags\n" + "5 mesh1\n" * count
    text += f"{count} # number of types\n" + "3 obj\n" * count
    text += f"\n0 0 1\n4 Mesh # class\n{version} # version\n3 # sdim\n"
    text += "# Include geometric model\n1\n4 # dimensions\n8 12 6 2\n0\n1 0\n2 0\n0\n0\n" * (
        version == 8
    )
    text += f"{len(mesh.points)} # number of mesh vertices\n" + f"{lowest} # lowest\n" * (
        version < 8
    )
    text += lines("%r %r %r ", mesh.points) + "2 # number of element types\n"
    for name, rows, tags in (
        ("tri", mesh.facets, mesh.facet_tags - 1),
        ("tet", mesh.cells, mesh.tags),
    ):
        size, extras = rows.shape[1], len(rows) * (name == "tri")
        text += f"\n3 {name} # type name\n{size}\n{len(rows)}\n" + lines(
            "%d " * size, rows + lowest
        )
        if version < 4:
            text += f"3\n{extras} # number of parameters\n" + "0 1 0 0.5 1 0 1 1 0\n" * extras
        text += f"{len(rows)} # number of geometric entity indices\n" + lines("%d", tags)
        if version < 4:
            text += f"{extras} # number of up/down pairs\n" + "0 1\n" * extras
    for name, dim, entities in selections:
        text += f"\n0 0 1\n9 Selection # class\n0 # Version\n{len(name)} {name} # Label\n"
        text += f"5 mesh1 # Geometry/mesh tag\n{dim}\n{len(entities)}\n" + lines("%d", entities)
    path.write_text(text)


def tetgen(path, mesh, first=1):
    for suffix, header, pattern, *columns in (
        (".node", "3 0 0", "%r %r %r", mesh.points),
        (".ele", "4 1", "%d %d %d %d %d", mesh.cells + first, mesh.tags),
        (".face", "1", "%d %d %d %d", mesh.facets + first, mesh.facet_tags),
    ):
        rows = lines("%d " + pattern, first + np.arange(len(columns[0])), *columns)
        path.with_suffix(suffix).write_text(f"{len(columns[0])} {header}\n{rows}# by TetGen\n")


def dolfin(path, mesh):
    each_point, each_cell = np.arange(len(mesh.points)), np.arange(len(mesh.cells))
    owners = mesh.cells[mesh.owners]
    local = (owners < np.take_along_axis(owners, mesh.opposite[:, None], axis=1)).sum(axis=1)
    value = '<value cell_index="%d" local_entity="%d" value="%d" />'
    path.write_text(
        f'<?xml version="1.0"?>\n<dolfin>\n<mesh celltype="tetrahedron" dim="3">\n'
        f'<vertices size="{len(each_point)}">\n'
        + lines('<vertex index="%d" x="%r" y="%r" z="%r" />', each_point, mesh.points)
        + f'</vertices>\n<cells size="{len(each_cell)}">\n'
        + lines('<tetrahedron index="%d" v0="%d" v1="%d" v2="%d" v3="%d" />', each_cell, mesh.cells)
        + f'</cells>\n<domains>\n<mesh_value_collection type="uint" dim="2" size="{len(local)}">\n'
        + lines(value, mesh.owners, local, mesh.facet_tags)
        + f'</mesh_value_collection>\n<mesh_value_collection dim="3" size="{len(each_cell)}">\n'
        + lines(value, each_cell, 0 * each_cell, mesh.tags)
        + "</mesh_value_collection>\n</domains>\n</mesh>\n</dolfin>\n"
    )


def mfem(path, mesh, as_nodes=False, sets=""):
    space = "\nnodes\nFiniteElementSpace\nFiniteElementCollection: H1_3D_P1\nVDim: 3\nOrdering: 0\n"
    path.write_text(
        f"MFEM mesh v1.0\n# a comment\ndimension\n3\n\nelements\n{len(mesh.cells)}\n"
        + lines("%d 4 %d %d %d %d", mesh.tags, mesh.cells)
        + f"\nboundary\n{len(mesh.owners)}\n"
        + lines("%d 2 %d %d %d", mesh.facet_tags, mesh.facets)
        + f"{sets}\nvertices\n{len(mesh.points)}\n"
        + (
            space + lines("%r", mesh.points.T.ravel())
            if as_nodes
            else "3\n" + lines("%r %r %r", mesh.points)
        )
    )


def exodus(path, mesh, node_sets=()):
    blocks = [
        (tag, f"v{tag}", "TETRA4", mesh.cells[mesh.tags == tag]) for tag in np.unique(mesh.tags)
    ]
    owners = 1 + np.argsort(np.argsort(mesh.tags, kind="stable"))[mesh.owners]
    sides = np.array([2, 3, 1, 4])[mesh.opposite]
    sets = [
        (tag, f"s{tag}", owners[mesh.facet_tags == tag], sides[mesh.facet_tags == tag])
        for tag in np.unique(mesh.facet_tags)
    ]
    exodus_file(path, mesh.points, blocks, sets, node_sets)


def exodus_file(path, points, blocks, side_sets, node_sets=()):
    """Each has a number and a name; then a type and nodes, elements and their sides, or nodes."""
    with scipy.io.netcdf_file(path, "w", version=2) as file:

        def put(name, values, **dimensions):
            for key in (key for key in dimensions if key not in file.dimensions):
                file.createDimension(key, dimensions[key])
            values = np.asarray(values)
            kind = {"i": "i", "f": "d", "S": "c"}[values.dtype.kind]
            file.createVariable(name, kind, tuple(dimensions))[:] = values
            return file.variables[name]

        def catalogue(prefix, count, entries):
            tags, names, *_ = zip(*entries, strict=True)
            put(f"{prefix}_prop1", tags, **{count: len(tags)}).name = "ID"
            put(f"{prefix}_status", np.ones(len(tags), int), **{count: len(tags)})
            letters = np.array(names, "S33").view("S1").reshape(-1, 33)
            put(f"{prefix}_names", letters, **{count: len(tags)}, len_name=33)

        file.api_version = file.version = np.float32(8.03)
        file.floating_point_word_size, file.file_size, file.title = np.int32(8), np.int32(1), "box"
        for name, size in {
            "time_step": None,
            "num_dim": points.shape[1],
            "num_elem": sum(len(block[-1]) for block in blocks),
            "len_string": 33,
        }.items():
            file.createDimension(name, size)
        for axis, values in zip("xyz", points.T, strict=False):
            put(f"coord{axis}", values, num_nodes=len(values))
        catalogue("eb", "num_el_blk", blocks)
        for k, (_, _, kind, rows) in enumerate(blocks, start=1):
            sizes = {f"num_el_in_blk{k}": len(rows), f"num_nod_per_el{k}": rows.shape[1]}
            put(f"connect{k}", rows + 1, **sizes).elem_type = kind
        if side_sets:
            catalogue("ss", "num_side_sets", side_sets)
        for k, (_, _, elements, sides) in enumerate(side_sets, start=1):
            put(f"elem_ss{k}", elements, **{f"num_side_ss{k}": len(sides)})
            put(f"side_ss{k}", sides, **{f"num_side_ss{k}": len(sides)})
        if node_sets:
            catalogue("ns", "num_node_sets", node_sets)
        for k, (_, _, nodes) in enumerate(node_sets, start=1):
            put(f"node_ns{k}", nodes + 1, **{f"num_nod_ns{k}": len(nodes)})


def by_gmsh(path, mesh, partitions=0, **options):
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    model, first = gmsh.model, 1
    for dim, kind, rows, tags in (
        (3, 4, mesh.cells, mesh.tags),
        (2, 2, mesh.facets, mesh.facet_tags),
    ):
        for tag in map(int, np.unique(tags)):
            model.addDiscreteEntity(dim, tag)
            if first == 1:
                model.mesh.addNodes(dim, tag, labels(mesh.points), mesh.points.ravel())
            ours = labels(mesh.points)[rows[tags == tag]]
            model.mesh.addElementsByType(tag, kind, first + np.arange(len(ours)), ours.ravel())
            model.addPhysicalGroup(dim, [tag], tag, f"{'sv'[dim - 2]}{tag}")
            first += len(ours)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    if partitions:
        model.mesh.partition(partitions)
    gmsh.write(str(path))
    gmsh.finalize()


def write_apart(path, mesh, **options):
    """In another process: meshio's XDMF needs h5py, which fails beside DOLFINx's wheels."""
    code = (
        "import sys, pickle, meshio; *a, k = pickle.load(sys.stdin.buffer); meshio.write(*a, **k)"
    )
    given = pickle.dumps((path, mesh, options))
    subprocess.run([sys.executable, "-c", code], input=given, check=True)


def by_meshio(path, mesh, array="tags", **options):
    blocks, data = [("tetra", mesh.cells), ("triangle", mesh.facets)], [mesh.tags, mesh.facet_tags]
    write = write_apart if path.suffix == ".xdmf" else meshio.write
    write(path, meshio.Mesh(mesh.points, blocks, cell_data={array: data}), **options)


def vtk_grid(mesh, cells=slice(None), facets=slice(None)):
    """Some cells and facets, on nodes of their own."""
    from vtkmodules import vtkCommonCore, vtkCommonDataModel
    from vtkmodules.util.numpy_support import numpy_to_vtk

    solids, faces = mesh.cells[cells], mesh.facets[facets]
    used, nodes = np.unique(np.append(solids, faces), return_inverse=True)
    sizes = np.repeat([4, 3], [len(solids), len(faces)])
    grid, points = vtkCommonDataModel.vtkUnstructuredGrid(), vtkCommonCore.vtkPoints()
    points.SetData(numpy_to_vtk(mesh.points[used], deep=True))
    grid.SetPoints(points)
    rows = vtkCommonDataModel.vtkCellArray()
    rows.SetData(*(numpy_to_vtk(each, deep=True) for each in (np.append(0, sizes.cumsum()), nodes)))
    grid.SetCells(numpy_to_vtk(np.where(sizes == 4, 10, 5).astype(np.uint8), deep=True), rows)
    tags = numpy_to_vtk(np.append(mesh.tags[cells], mesh.facet_tags[facets]), deep=True)
    words = vtkCommonCore.vtkStringArray()
    words.SetNumberOfValues(len(sizes))
    for name, array in (("words", words), ("material", tags)):
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    return grid


def by_vtk(path, mesh, *settings, **part):
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = (
        vtkUnstructuredGridWriter if path.suffix == ".vtk" else vtkXMLUnstructuredGridWriter
    )()
    for setting in settings:
        getattr(writer, setting)()
    writer.SetInputData(vtk_grid(mesh, **part))
    writer.SetFileName(str(path))
    assert writer.Write()


def vtk_pieces(path, mesh):
    """Three pieces of scattered cells: in one file, or in files that a .pvtu or a .pvd lists."""
    names = [f"{path.stem}_{k}.vtu" for k in range(3)]
    for k, name in enumerate(names):
        part = {"cells": slice(k, None, 3), "facets": mesh.owners % 3 == k}
        by_vtk(path.with_name(name), mesh, "SetDataModeToBinary", **part)
    if path.suffix == ".vtu":
        texts = [path.with_name(name).read_text() for name in names]
        pieces = [text[text.index("<Piece") : text.index("</Unstr")] for text in texts]
        path.write_text(texts[0].replace(pieces[0], "".join(pieces)))
        return
    kind, entry = {
        ".pvtu": ("PUnstructuredGrid", '<Piece Source="{1}"/>'),
        ".pvd": ("Collection", '<DataSet timestep="0" part="{0}" file="{1}"/>'),
    }[path.suffix]
    entries = "".join(entry.format(*each) for each in enumerate(names))
    path.write_text(f'<VTKFile type="{kind}"><{kind}>{entries}</{kind}></VTKFile>')


def _with(write, *arguments, **options):
    return lambda path, mesh: write(path, mesh, *arguments, **options)


#: Those that this package parses itself.
PARSED = {
    "abaqus.inp": abaqus,
    "small.bdf": nastran,
    "large.bdf": _with(nastran, "large"),
    "free.nas": _with(nastran, "free"),
    **{f"version{k}.mphtxt": _with(comsol, k) for k in (1, 2, 4, 8)},
    "from_one.ele": tetgen,
    "from_zero.node": _with(tetgen, 0),
    "dolfin.xml": dolfin,
    "mfem.mesh": mfem,
    "mfem_nodes.mesh": _with(mfem, True),
    "medit.mesh": by_meshio,
    "medit.meshb": by_meshio,
    "gmsh.unv": _with(by_gmsh, SaveGroupsOfElements=1),
    "netgen.vol": _with(by_meshio, "netgen:index"),
    "mixed.xdmf": _with(by_meshio, data_format="XML"),
}

#: Those that Gmsh, VTK or h5py reads.
DELEGATED = {
    "text.msh": by_gmsh,
    "binary.msh": _with(by_gmsh, Binary=1),
    "partitioned.msh": _with(by_gmsh, 3),
    "partitioned_ghosts.msh": _with(by_gmsh, 3, PartitionCreateGhostCells=1, Binary=1),
    "partitioned_22.msh": _with(by_gmsh, 3, MshFileVersion=2.2, PartitionCreateTopology=0),
    "gmsh.med": by_gmsh,
    "exodus.exo": exodus,
    "hdf5.xdmf": _with(by_meshio, compression=None),
    "text.vtu": _with(by_vtk, "SetDataModeToAscii"),
    "raw.vtu": _with(by_vtk, "SetCompressorTypeToNone", "EncodeAppendedDataOff"),
    "zlib.vtu": _with(by_vtk, "SetCompressorTypeToZLib"),
    "lz4.vtu": _with(by_vtk, "SetCompressorTypeToLZ4"),
    "lzma.vtu": _with(by_vtk, "SetCompressorTypeToLZMA", "SetByteOrderToBigEndian"),
    "text.vtk": by_vtk,
    "binary.vtk": _with(by_vtk, "SetFileTypeToBinary"),
    **{f"pieces.{suffix}": vtk_pieces for suffix in ("vtu", "pvtu", "pvd")},
}

WRITERS = PARSED | DELEGATED
