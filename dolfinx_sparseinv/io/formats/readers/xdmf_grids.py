"""Whether DOLFINx's parallel reader can take an XDMF file, told with no array held whole.

That reader checks nothing, and knows less of the format than ours. Any file for which the two
might differ is left to ours.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from ..arrays import may_hold_tags
from ..limits import most_expanded
from ..raw import Array, Grid
from ..source import Source
from .xdmf_items import Document

#: By DOLFINx's name of a topology, its dimension and its numbers of vertices and of nodes.
_TOPOLOGIES = {
    "polyline": (1, 2, 2), "edge_3": (1, 2, 3), "triangle": (2, 3, 3), "triangle_6": (2, 3, 6),
    "quadrilateral": (2, 4, 4), "quadrilateral_9": (2, 4, 9), "tetrahedron": (3, 4, 4),
    "tetrahedron_10": (3, 4, 10), "hexahedron": (3, 8, 8), "hexahedron_27": (3, 8, 27),
}  # fmt: skip

_ROWS_AT_ONCE = 2**18


class _Grid(NamedTuple):
    """A grid with a topology of its own. The last three are its datasets, or None."""

    path: str
    name: str
    dim: int
    size: int
    label: str
    topology: Any
    geometry: Any
    values: Any


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the file is not plain")


def _parts(dataset: Any) -> Iterator[Array]:
    return (dataset[k : k + _ROWS_AT_ONCE] for k in range(0, len(dataset), _ROWS_AT_ONCE))


def _dataset(source: Source, parents: list[Element]) -> Any:
    """Return the HDF5 array of a lone topology, geometry or attribute; None if there is none."""
    if not parents:
        return None
    ((item,),) = parents
    _require(item.get("Format") == "HDF" and not {"ItemType", "Reference"} & set(item.attrib))
    file, name = (item.text or "").split(":")
    dataset = h5py.File(source.data_file(file), locking=False)[name]
    _require(dataset.nbytes <= most_expanded(dataset.id.get_storage_size()))
    _require(tuple(map(int, item.attrib["Dimensions"].split())) == dataset.shape)
    return dataset


def _grids(source: Source) -> Iterator[_Grid]:
    _require(source.data == source.path.read_bytes())
    root = ElementTree.fromstring(source.data)
    (domain,), document = root, Document(source, root)
    _require(len({grid.get("Name") for grid in domain}) == len(domain))
    for grid in (each for each in domain if next(each.iter("Topology"), None) is not None):
        (topology,), attributes = grid.findall("Topology"), grid.findall("Attribute")
        geometries = document.children(grid, "Geometry")
        _require(grid.find("Set") is None and grid.find("Information") is None)
        _require(not {"Order", "BaseOffset"} & set(topology.attrib))
        _require(all(each.get("GeometryType") in ("XY", "XYZ") for each in geometries))
        _require(all(each.get("Center") == "Cell" for each in attributes))
        dim, size, count = _TOPOLOGIES[topology.attrib["TopologyType"].lower()]
        label = attributes[0].get("Name", "") if attributes else ""
        datasets = [_dataset(source, each) for each in ([topology], geometries, attributes)]
        _require(datasets[0].shape[1:] == (count,) and datasets[0].dtype.kind in "iu")
        yield _Grid(str(source.path), grid.attrib["Name"], dim, size, label, *datasets)


def _check_nodes(grid: _Grid, geometry: Any) -> None:
    """Require elements of distinct vertices, which are among the mesh's nodes."""
    for rows in _parts(grid.topology):
        _require(rows.min() >= 0 and rows.max() < len(geometry))
        _require(np.diff(np.sort(rows[:, : grid.size], axis=1), axis=1).all())
    if grid.geometry is not None and grid.geometry != geometry:
        _require(grid.geometry.shape == geometry.shape)
        _require(all(map(np.array_equal, _parts(grid.geometry), _parts(geometry))))


def _tags(grid: _Grid) -> set[int]:
    _require(grid.values.dtype.kind in "iu" and grid.values.size == len(grid.topology))
    tags = {tag for part in _parts(grid.values) for tag in np.unique(part).tolist()}
    _require(all(abs(tag) < 2**31 for tag in tags))
    return tags


def _filters(grid: _Grid) -> set[int]:
    """Return HDF5's numbers of the filters, such as compressions, that reading a grid needs."""
    datasets = (each for each in (grid.topology, grid.geometry, grid.values) if each is not None)
    lists = [each.id.get_create_plist() for each in datasets]
    return {each.get_filter(k)[0] for each in lists for k in range(each.get_nfilters())}


def plain_grids(source: Source, facets: Source | None, fewest: int) -> list[Grid]:
    """Return the mesh's grid, and each grid of its tags.

    Raises:
        Exception: Of any kind, if the file is not plain or has fewer cells than given.
    """
    mesh, *_ = grids = list(_grids(source))
    _require(mesh.dim > 1 and len(mesh.topology) >= fewest and mesh.geometry.ndim == 2)
    _require(mesh.dim <= mesh.geometry.shape[1] <= 3)
    _require(all(np.isfinite(part).all() for part in _parts(mesh.geometry)))
    _require(all(grid is mesh or grid.values is not None for grid in grids))
    if facets is not None:
        others = [grid for grid in _grids(facets) if grid.dim == mesh.dim - 1]
        _require(others and all(grid.dim != mesh.dim - 1 for grid in grids))
        grids += others
    chosen = []
    for dim in (mesh.dim, mesh.dim - 1):
        offered = [grid for grid in grids if grid.dim == dim and grid.values is not None]
        wanted = [grid for grid in offered if source.choice.wants(grid.label)]
        own = wanted or [g for g in offered if may_hold_tags(g.label) and _tags(g) - {0}]
        tags = [tag for grid in own for tag in _tags(grid)]
        _require(len(own) <= 1 or (dim < mesh.dim and not wanted and len(tags) == len(set(tags))))
        chosen += own
    _require(facets is None or any(grid.dim < mesh.dim for grid in chosen))
    for grid in chosen:
        source.choice.grant(grid.label)
    source.choice.check()
    _require(all(grid.dim <= mesh.dim for grid in grids))
    for grid in (mesh, *chosen):
        _check_nodes(grid, mesh.geometry)
    return [(grid.path, grid.name, len(grid.topology), _filters(grid)) for grid in (mesh, *chosen)]
