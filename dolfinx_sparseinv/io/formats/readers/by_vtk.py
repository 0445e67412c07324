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
from ..shapes import Elements, Layouts, counted, laid_out, with_places
from ..source import Source
from ..tables import by_value
from ..text import decode

_TYPES = {
    "point": (0, 1, 2),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quadrangle": (8, 9, 23, 28, 30, 70, 77),
    "polygon": (7,),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "prism": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (15, 16, 41, 42),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
_POLYLINE, _STRIP, _CURVED_POLYGON, _PIXEL, _VOXEL, _FULL_PYRAMID = 4, 6, 36, 8, 11, 37
_SIZES = {3: 2, 5: 3, 8: 4, 9: 4, 10: 4, 11: 8, 12: 8, 13: 6, 14: 5}
_SIZES |= {21: 3, 22: 6, 23: 8, 24: 10, 25: 20, 26: 15, 27: 13, 28: 9, 29: 27, 32: 18, 37: 19}

_ALONG_AXES: Layouts = {"quadrangle": "0 1 3 2", "hexahedron": "0 1 3 2 4 5 7 6"}

#: The sizes of Lagrange cells whose nodes VTK itself is asked for.
_LAGRANGE = {
    69: (10, 15, 21),
    70: (9, 16, 25, 36),
    71: (20, 35, 56),
    72: (27, 64, 125, 216),
    73: (18, 40, 75, 126),
}

#: Cells that belong to another piece, are replaced by finer ones, or are blanked.
_GHOSTS = 1 | 8 | 32


@contextlib.contextmanager
def complaints_raised(source: Source) -> Iterator[None]:
    """Raise what VTK complains of in the block. By itself it only prints that, and goes on."""
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    with source.limits.distrusting_counts():
        yield
        _raise_complaints(window)


def _raise_complaints(window: Any) -> None:
    log = window.GetOutput()
    log = decode(log) if isinstance(log, bytes) else log
    for complaint in re.split(r"(?m)^(?:ERROR|Warning|Generic Warning): In .*$", log):
        if complaint.strip() and "Reading file version" not in complaint:
            cause = re.sub(r"\w+ ?\(0x\w+\): |/\S*/mesh\.\w+", "", complaint).strip()
            raise (
                Refusal(f"VTK cannot read it: {cause}")
                if "Unsupported el" in cause
                else Damage(cause)
            )


def _elements(grid: Any, kind: int, cell: int, nodes: Array) -> Elements:
    shape = _SHAPES.get(kind, "point")
    if kind in (_STRIP, _CURVED_POLYGON):
        return counted("polygon", len(nodes))
    if _SIZES.get(kind, nodes.shape[1]) != nodes.shape[1]:
        raise Damage(f"a {shape} has {nodes.shape[1]} nodes")
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < grid.GetNumberOfPoints():
        raise Damage("an element names a node that does not exist")
    if nodes.shape[1] in _LAGRANGE.get(kind, ()):
        reference = np.reshape(grid.GetCell(cell).GetParametricCoords(), (-1, 3))
        return with_places(shape, nodes, reference)
    nodes = nodes[:, :14] if kind == _FULL_PYRAMID else nodes
    elements = laid_out(shape, nodes, _ALONG_AXES if kind in (_PIXEL, _VOXEL) else {})
    # The further nodes of a Bezier cell are not on it. Lagrange's may differ by direction.
    return elements._replace(places=None) if kind in (70, 72, 73) or kind >= 75 else elements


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
        flags = arrays["vtkGhostType"].astype(np.int64).reshape(len(keys), -1)[:, 0]
        keys[flags & _GHOSTS > 0] = -1
    blocks = []
    for key, cells in (each for each in by_value(keys) if each[0] >= 0):
        size, kind = divmod(key, 256)
        if kind not in _SHAPES and kind not in (_POLYLINE, _STRIP, _CURVED_POLYGON):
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


def _unstructured(source: Source, grid: Any) -> Any:
    if isinstance(grid, vtkUnstructuredGrid):
        return grid
    source.limits.check_count(grid.GetNumberOfCells(), "cells")
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    converter = vtkAppendFilter()
    converter.AddInputData(grid)
    converter.Update()
    return converter.GetOutput()


def listed(source: Source, grids: Sequence[Any]) -> Listing:
    """The mesh that some data sets make up."""
    unstructured = (_unstructured(source, grid) for grid in grids)
    points, blocks = joined([Piece(points_of(grid), blocks_of(grid)) for grid in unstructured])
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
