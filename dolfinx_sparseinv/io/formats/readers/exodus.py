"""Exodus II, by VTK."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from vtkmodules.vtkIOExodus import vtkExodusIIReader

from ..listing import Listing
from ..raw import Damage, Refusal
from ..shapes import Elements
from ..source import Source
from ..surfaces import add_surface, has_vertices, spanned_by
from ..tables import find_elements
from ..text import decode
from . import by_vtk, netcdf

#: VTK's number for each kind of object, and the block of its output that holds them.
_BLOCKS, _SIDE_SETS, _NODE_SETS = (1, 0), (3, 4), (2, 7)

#: VTK's numbers for the kinds of sets that are not read.
_UNREAD = {7: "edge", 9: "face", 10: "element"}


class _Object(NamedTuple):
    tag: int
    name: str
    grid: Any


def _objects(reader: Any, kind: tuple[int, int]) -> Iterator[_Object]:
    grids = reader.GetOutput().GetBlock(kind[1])
    for k in range(reader.GetNumberOfObjects(kind[0])):
        name = reader.GetObjectName(kind[0], k)
        name = re.sub(
            r"^Unnamed (block|set) ID.*", "", decode(name) if isinstance(name, bytes) else name
        )
        if grids.GetBlock(k) is not None and grids.GetBlock(k).GetNumberOfCells():
            yield _Object(reader.GetObjectId(kind[0], k), name.strip(), grids.GetBlock(k))


def _nodes_per_element(source: Source) -> list[int]:
    """Return those of each block, as the file itself says."""
    if source.data[:3] != b"CDF":
        import h5py

        with h5py.File(source.stored(".exo"), locking=False) as file:
            return [file[name].shape[-1] for name in file if re.fullmatch(r"connect\d+", name)]
    dimensions = netcdf.checked_dimensions(source.data)
    if b"num_el_blk" not in dimensions:
        raise Refusal("it is a netCDF file, but has no element blocks of Exodus II")
    return [size for name, size in dimensions.items() if name.startswith(b"num_nod_per_el")]


def _opened(source: Source) -> Any:
    sizes = Counter(_nodes_per_element(source))
    reader = vtkExodusIIReader()
    reader.SetFileName(source.stored(".exo"))
    reader.SetSqueezePoints(False)  # so that all objects share their nodes
    reader.ApplyDisplacementsOff()
    reader.GenerateObjectIdCellArrayOff()
    with by_vtk.complaints_raised(source):
        reader.UpdateInformation()
        for kind, _ in (_BLOCKS, _SIDE_SETS, _NODE_SETS):
            for k in range(reader.GetNumberOfObjects(kind)):
                reader.SetObjectStatus(kind, k, 1)
        reader.Update()
    odd = re.search(rb"(?is)elem_type.{0,40}?(TET(RA)?(8|11|14|15))", source.data[: 2**24])
    if odd and reader.GetNumberOfObjects(_SIDE_SETS[0]):
        raise Refusal(
            f"it has side sets on elements of the type {decode(odd[1])}, which VTK misreads"
        )
    if reader.GetOutput().GetNumberOfBlocks() <= _NODE_SETS[1]:
        raise Damage("it has no mesh")
    # Of a type that it lacks, such as a 14-node pyramid, VTK takes the nodes of other elements.
    sizes.subtract(each.grid.GetMaxCellSize() for each in _objects(reader, _BLOCKS))
    if -sizes and +sizes:
        raise Refusal(f"it has a type of element with {max(+sizes)} nodes, which VTK misreads")
    return reader


def _facets(listing: Listing, side_set: _Object) -> list[Elements]:
    """Return those of a set's sides that are facets, and point out the others."""
    dim, facets, others = listing.dim, [], 0
    for elements, _ in by_vtk.blocks_of(side_set.grid):
        nodes = elements.nodes
        if dim == 2 and nodes.shape[1] == 3:  # VTK takes a curved edge for a triangle
            is_edge = find_elements(nodes, listing.tagged(dim)[0]) < 0
            elements = Elements("line", nodes[is_edge, :2])
        kept = len(elements.nodes) if elements.dim == dim - 1 else 0
        facets += [elements] if kept else []
        others += len(nodes) - kept
    if others:
        label = side_set.name or str(side_set.tag)
        reason = f"{others} sides in the set {label} are no facets of cells"
        listing.warnings.append(f"{reason}, and are ignored")
        listing.withheld += [(dim - 1, word, reason) for word in (label, str(side_set.tag))]
    return facets


def _add(listing: Listing, parts: list[Elements], tag: int, name: str) -> None:
    for elements in parts:
        listing.add(elements, tag)
    if name:
        listing.names += [(dim, tag, name) for dim in {elements.dim for elements in parts}]


def read(source: Source) -> Listing:
    """Read an Exodus II file.

    Blocks and sets keep their numbers, unless a side set has the same one.
    """
    reader = _opened(source)
    blocks = [
        (each, [block.elements for block in by_vtk.blocks_of(each.grid)])
        for each in _objects(reader, _BLOCKS)
    ]
    listing = Listing(by_vtk.points_of(blocks[0][0].grid) if blocks else np.empty((0, 3)))
    dim = max((elements.dim for _, parts in blocks for elements in parts), default=0)
    side_sets, node_sets = (list(_objects(reader, kind)) for kind in (_SIDE_SETS, _NODE_SETS))
    numbers = [each.tag for each, _ in blocks] + [each.tag for each in side_sets + node_sets]
    spare = itertools.count(1 + max(numbers, default=0))
    taken: set[int] = set()

    def facet_tag(wish: int) -> int:
        taken.add(tag := next(spare) if wish in taken else wish)
        return tag

    shells = []
    for each, parts in blocks:
        if any(elements.dim == dim - 1 for elements in parts):
            shells.append((each, parts))
        else:
            _add(listing, parts, each.tag, each.name)
    sides = [(each, _facets(listing, each)) for each in side_sets if dim > 1]
    for each, parts in (pair for pair in sides + shells if pair[1]):
        _add(listing, parts, facet_tag(each.tag), each.name)
    for kind, word in _UNREAD.items():
        if count := reader.GetNumberOfObjects(kind):
            listing.warnings.append(f"its {count} {word} sets are not read")
    for each in node_sets if dim > 1 else ():
        nodes = by_vtk.vtk_to_numpy(each.grid.GetCells().GetConnectivityArray())
        if not 0 <= nodes.min() <= nodes.max() < len(listing.points):
            raise Damage("a node set names a node that does not exist")
        twins = (tag for own, tag, name in listing.names if (own, name) == (dim - 1, each.name))
        if any(has_vertices(listing, tag, nodes) for tag in (*twins, *taken & {each.tag})):
            continue
        if len(facets := spanned_by(listing, nodes, each.name or str(each.tag))):
            add_surface(listing, facets, tag := facet_tag(each.tag))
            if each.name:
                listing.names.append((dim - 1, tag, each.name))
    return listing
