"""What the formats that VTK reads have in common."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

from ..arrays import collect
from ..listing import Listing
from ..pieces import Block, Piece, joined
from ..raw import Array, Damage, Refusal
from ..shapes import Elements, quadratic, with_places
from ..source import Source
from ..tables import by_value
from ..text import decode

_TYPES = {
    "point": (0, 1, 2),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quadrangle": (8, 9, 23, 28, 30, 70, 77),
    "polygon": (6, 7, 36),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "prism": (13, 15, 16, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (41, 42),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_POLYLINE, _POLYGON = 4, 7
_SIZES = {3: 2, 5: 3, 10: 4, 21: 3, 22: 6, 24: 10}

#: The sizes of Lagrange triangles and tetrahedra above the second order.
_HIGH_ORDERS = {69: (10, 15, 21), 71: (20, 35, 56)}

#: Cells that belong to another piece, are replaced by finer ones, or are blanked.
_GHOSTS = 1 | 8 | 32


@contextlib.contextmanager
def complaints_raised() -> Iterator[None]:
    """Raise what VTK complains of in the block. By itself it only prints that, and goes on."""
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    yield
    log = window.GetOutput()
    log = decode(log) if isinstance(log, bytes) else log
    for complaint in re.split(r"(?m)^(?:ERROR|Warning|Generic Warning): In .*$", log):
        if complaint.strip() and "Reading file version" not in complaint:
            raise Damage(re.sub(r"\w+ ?\(0x\w+\): |/\S*/mesh\.\w+", "", complaint).strip())


def _elements(grid: Any, kind: int, cell: int, nodes: Array) -> Elements:
    shape = "triangle" if kind == _POLYGON and nodes.shape[1] == 3 else _SHAPES.get(kind, "point")
    if _SIZES.get(kind, nodes.shape[1]) != nodes.shape[1]:
        raise Damage(f"a {shape} has {nodes.shape[1]} nodes")
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < grid.GetNumberOfPoints():
        raise Damage("an element names a node that does not exist")
    if nodes.shape[1] in _HIGH_ORDERS.get(kind, ()):
        reference = np.reshape(grid.GetCell(cell).GetParametricCoords(), (-1, 3))
        return with_places(shape, nodes, reference)
    elements = quadratic(shape, nodes)
    # The further nodes of a Bezier cell are not on it.
    return elements._replace(places=None) if kind >= 75 else elements


def arrays_of(data: Any) -> dict[str, Array]:
    """The arrays of numbers in VTK's cell, point or field data."""
    found = (data.GetArray(k) for k in range(data.GetNumberOfArrays()))
    named = ((array.GetName(), array) for array in found if array is not None and array.GetName())
    return {
        decode(name) if isinstance(name, bytes) else name: vtk_to_numpy(array)
        for name, array in named
        if array.GetDataTypeAsString() != "bit"
    }


def points_of(grid: Any) -> Array:
    """The coordinates of an unstructured grid."""
    if grid.GetPoints() is None:
        return np.empty((0, 3))
    return np.asarray(vtk_to_numpy(grid.GetPoints().GetData()), dtype=np.float64)


def blocks_of(grid: Any) -> list[Block]:
    """The cells that an unstructured grid owns."""
    if grid.GetNumberOfCells() == 0:
        return []
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    kinds = _cell_types(grid)
    arrays, sizes = arrays_of(grid.GetCellData()), np.diff(offsets)
    if offsets[0] or offsets[-1] != len(nodes) or sizes.min() < 0 or len(kinds) != len(sizes):
        raise Damage("its lists of cells do not fit together")
    if any(len(values) != len(kinds) for values in arrays.values()):
        raise Damage("an array has not one value for each cell")
    keys = kinds + 256 * sizes
    if "vtkGhostType" in arrays:
        keys[
            arrays["vtkGhostType"].astype(np.int64).reshape(len(keys), -1)[:, 0] & _GHOSTS > 0
        ] = -1
    blocks = []
    for key, cells in (each for each in by_value(keys) if each[0] >= 0):
        size, kind = divmod(key, 256)
        if kind not in _SHAPES and kind != _POLYLINE:
            raise Refusal(f"it has cells of an unknown type, VTK's number {kind}")
        if len(cells) == len(keys):
            rows, values = nodes.reshape(len(cells), size), arrays
        else:
            rows = nodes[offsets[cells, None] + np.arange(size)]
            values = {name: array[cells] for name, array in arrays.items()}
        blocks.append(Block(_elements(grid, kind, int(cells[0]), rows), values))
    return blocks


def _cell_types(grid: Any) -> Array:
    try:
        return np.asarray(vtk_to_numpy(grid.GetCellTypes()))
    except TypeError:  # before VTK 9.6
        return np.asarray(vtk_to_numpy(grid.GetCellTypesArray()))


def _unstructured(grid: Any) -> Any:
    if isinstance(grid, vtkUnstructuredGrid):
        return grid
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    converter = vtkAppendFilter()
    converter.AddInputData(grid)
    converter.Update()
    return converter.GetOutput()


def listed(source: Source, grids: Sequence[Any]) -> Listing:
    """The mesh that some data sets make up."""
    points, blocks = joined([Piece(points_of(g), blocks_of(g)) for g in map(_unstructured, grids)])
    listing = Listing(points)
    collect(listing, [blocks], source.choice, source.host)
    if (
        len(grids) == 1
        and sum(len(each.elements.nodes) for each in blocks) < grids[0].GetNumberOfCells()
    ):
        listing.warnings.append(
            "its ghost cells are left out; if it is one piece of a mesh, read the .pvtu file"
        )
    # As meshio writes the names of Gmsh's groups.
    for name, entry in arrays_of(grids[0].GetFieldData()).items():
        if entry.shape == (2,) and entry[1] in (1, 2, 3) and abs(entry[0]) < 2**31:
            listing.names.append((int(entry[1]), int(entry[0]), name))
    return listing
