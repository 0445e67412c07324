"""TetGen's .node, .ele and .face files, and Triangle's .node, .ele and .edge files."""

import re

import numpy as np

from ..arrays import collect
from ..listing import Listing
from ..pieces import Block
from ..raw import Array, Damage, Refusal
from ..shapes import SHAPES, SIMPLICES, Layouts, laid_out
from ..source import Source
from ..tables import Labels
from ..text import Lines, uncommented, whole

_LAYOUTS: Layouts = {"tetrahedron": "23 03 01 12 13 02", "triangle": "12 02 01"}
_NAME = re.compile(r"(.*)\.(node|ele|face|edge)(\.gz)?", re.IGNORECASE)


def _sibling(source: Source, suffix: str) -> str:
    """The name of one file of the family."""
    if not (name := _NAME.fullmatch(source.path.name)):
        raise Refusal(
            "its format is unknown; if it is TetGen's, its name must end in .node or .ele"
        )
    endings = (suffix, suffix.upper(), f"{suffix}.gz")
    names = [f"{name[1]}.{ending}" for ending in endings]
    if name[2].lower() == suffix:
        names.insert(0, source.path.name)
    return next(filter(source.has_companion, names), names[0])


def _table(source: Source, suffix: str) -> tuple[Array, Lines]:
    """The header and the other lines of one file of the family."""
    source = source.companion(_sibling(source, suffix))
    lines = Lines.of(uncommented(source.text()).replace(b",", b" "))
    rows = lines.after_count(f"the .{suffix} file")
    return whole(lines.select(slice(1)).columns(0, 4, missing=0)[0]), rows


def read(source: Source) -> Listing:
    """Read the family. The last attribute of the cells is their region, and markers are tags."""
    (header, nodes), (cell_header, cells) = (_table(source, each) for each in ("node", "ele"))
    dim, size, attributes = int(header[1]), int(cell_header[1]), int(cell_header[2])
    if dim not in (2, 3) or size not in SHAPES[SIMPLICES[dim]].sizes or not 0 <= attributes < 99:
        raise Damage(f"it declares {dim} dimensions, {size} nodes and {attributes} attributes")
    labels = Labels(whole(nodes.columns(0, 1))[:, 0])
    listing = Listing(nodes.columns(1, 1 + dim))
    table = cells.columns(1, 1 + size + attributes)
    arrays = {f"attribute_{k + 1}": table[:, size + k] for k in range(attributes - 1)}
    arrays |= {"region": table[:, -1]} if attributes else {}
    if attributes and not source.choice and np.any(table[:, -1] != table[:, -1].round()):
        listing.warnings.append("its regions' attributes are not whole numbers, and are no tags")
    connectivity = labels.find(whole(table[:, :size]))
    blocks = [Block(laid_out(SIMPLICES[dim], connectivity, _LAYOUTS), arrays)]
    suffix = "face" if dim == 3 else "edge"
    if source.has_companion(_sibling(source, suffix)):
        header, lines = _table(source, suffix)
        column = 7 if size == 10 and (lines.counts >= 8).all() else 1 + dim  # after any midpoints
        facets = laid_out(SIMPLICES[dim - 1], labels.find(whole(lines.columns(1, 1 + dim))))
        if header[1]:
            blocks.append(Block(facets, {"marker": lines.columns(column, column + 1)}))
    collect(listing, [blocks], source.choice, source.host)
    return listing
