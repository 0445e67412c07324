"""Exodus II, by VTK."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from vtkmodules.vtkIOExodus import vtkExodusIIReader

from ..listing import Listing
from ..raw import Damage, Refusal
from ..source import Source
from ..surfaces import add_surface, has_vertices, spanned_by
from ..text import decode
from . import by_vtk, netcdf

#: VTK's number for each kind of object, and the block of its output that holds them.
_BLOCKS, _SIDE_SETS, _NODE_SETS = (1, 0), (3, 4), (2, 7)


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


def _opened(source: Source) -> Any:
    if source.data[:3] == b"CDF":
        netcdf.check_length(source.data)
        if source.data.find(b"num_el_blk", 0, 2**24) < 0:
            raise Refusal("it is a netCDF file, but has no element blocks of Exodus II")
    reader = vtkExodusIIReader()
    reader.SetFileName(source.stored(".exo"))
    reader.SetSqueezePoints(False)  # so that all objects share their nodes
    reader.ApplyDisplacementsOff()
    reader.GenerateObjectIdCellArrayOff()
    with by_vtk.complaints_raised():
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
    return reader


def read(source: Source) -> Listing:
    """Read an Exodus II file.

    Blocks and sets keep their numbers, unless a side set has the same one.
    """
    reader = _opened(source)
    blocks = [(each, by_vtk.blocks_of(each.grid)) for each in _objects(reader, _BLOCKS)]
    listing = Listing(by_vtk.points_of(blocks[0][0].grid) if blocks else np.empty((0, 3)))
    dim = max((elements.dim for _, parts in blocks for elements, _ in parts), default=0)
    side_sets = [(each, by_vtk.blocks_of(each.grid)) for each in _objects(reader, _SIDE_SETS)]
    node_sets = list(_objects(reader, _NODE_SETS))
    numbers = [each.tag for each, _ in blocks + side_sets] + [each.tag for each in node_sets]
    spare = itertools.count(1 + max(numbers, default=0))
    taken: set[int] = set()

    def facet_tag(wish: int) -> int:
        taken.add(tag := next(spare) if wish in taken else wish)
        return tag

    for each, parts in (*side_sets, *blocks):
        is_facets = any(elements.dim == dim - 1 for elements, _ in parts)
        tag = facet_tag(each.tag) if is_facets else each.tag
        for elements, _ in parts:
            listing.add(elements, tag)
        if each.name:
            listing.names += [
                (own, tag, each.name) for own in {part.elements.dim for part in parts}
            ]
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
