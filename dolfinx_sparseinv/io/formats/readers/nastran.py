"""Nastran's meshes. Gmsh fails on many decks, and takes local coordinates for global ones."""

import re
from collections.abc import Callable

import numpy as np

from .. import frames
from ..listing import Listing
from ..raw import Array, Damage, Refusal
from ..shapes import ABSENT, SHAPES, Layouts, laid_out
from ..source import Source
from ..tables import Labels, by_value
from ..text import decode, whole
from .nastran_cards import Cards, bulk_data

#: For each shape and greatest number of nodes, its cards. Those of lines come last.
_ELEMENTS = {
    ("tetrahedron", 10): "CTETRA",
    ("pyramid", 13): "CPYRAM CPYRA",
    ("prism", 15): "CPENTA",
    ("prism", 6): "CWEDGE",
    ("hexahedron", 20): "CHEXA",
    ("hexahedron", 8): "CHEXA1 CHEXA2",
    ("triangle", 3): "CTRIA3 CTRIAR CPLSTN3 CPLSTS3",
    ("triangle", 6): "CTRIA6 CPLSTN6 CPLSTS6",
    ("quadrangle", 4): "CQUAD4 CQUADR CPLSTN4 CPLSTS4 CSHEAR",
    ("quadrangle", 8): "CQUAD8 CPLSTN8 CPLSTS8",
    ("quadrangle", 9): "CQUAD",
    ("line", 2): "CROD CBAR CBEAM",
}
_LAYOUTS: Layouts = {
    "prism": "01 12 02 03 14 25 34 45 35",
    "hexahedron": "01 12 23 03 04 15 26 37 45 56 67 47",
}

#: They make or move nodes and elements, or are elements of revolution or of a crack.
_UNSUPPORTED = re.compile(
    r"CGEN|EGRID|GRID[GU]|SELOC|SEMPLN|C(TRIAX|TRAX|QUADX|IF|RAC)\w*|CHEXCZ|CPENTCZ"
)

#: Other cards in C, the letter of elements, that add no cell: systems, springs, masses, loads.
_NO_CELLS = re.compile(
    r"C(ORD|ON[MRTV]|MASS|ELAS|DAMP|BUSH|GAP|VISC|TUBE|BEND|WELD|FAST|SEAM|HBDY|AERO|SET|REEP"
    r"|LOAD|BAR|BEAM|END|SSCHD)"
)

_TO_CARTESIAN: dict[bytes, Callable[[Array], Array]] = {
    b"R": np.asarray,
    b"C": frames.from_cylindrical,
    b"S": frames.from_spherical,
}


def _to_basic(cards: Cards, system: int, points: Array, depth: int = 0) -> Array:
    """Return points of a coordinate system in the basic one."""
    if system == 0:
        return points
    defining = cards.named("CORD2R", "CORD2C", "CORD2S")
    card = defining[cards.field(defining, 0) == system][:1]
    if len(card) == 0 or depth > 50:
        raise Refusal(
            f"it has nodes in the coordinate system {system}, which no CORD2R, CORD2C or CORD2S "
            "defines; CORD1 and other cards are not supported"
        )
    reference = int(whole(cards.field(card, 1))[0])
    a, b, c = _to_basic(cards, reference, cards.table(card, 2, 11).reshape(3, 3), depth + 1)
    frame = frames.Frame(a, frames.right_handed(b - a, c - a)[[1, 2, 0]])
    return frame.to_global(_TO_CARTESIAN[cards.names[card[0]][-1:]](points))


def _nodes(cards: Cards) -> tuple[Labels, Array]:
    grids = cards.named("GRID")
    default = cards.field(cards.named("GRDSET"), 1).max(initial=0)
    numbers, points = whole(cards.field(grids, 0)), cards.table(grids, 2, 5)
    for system, rows in by_value(whole(cards.field(grids, 1, default))):
        points[rows] = _to_basic(cards, system, points[rows])
    labels = Labels(numbers)
    is_moved = (points[labels.find(numbers)] != points).any(axis=1)
    if len(twins := numbers[is_moved & np.isfinite(points).all(axis=1)]):
        raise Damage(f"the GRID {twins[0]} is at two places")
    return labels, points


def _unknown_cards(cards: Cards) -> list[str]:
    """Return the names that may be those of elements. Refuse those that are known to matter."""
    names = list(map(decode, np.unique(cards.names)))
    if odd := next(filter(_UNSUPPORTED.fullmatch, names), None):
        raise Refusal(f"it has the Nastran card {odd}, which is not supported")
    known = " ".join(_ELEMENTS.values()).split()
    return [n for n in names if n[:1] == "C" and n not in known and not _NO_CELLS.match(n)]


def read(source: Source) -> Listing:
    """Read a Nastran deck. The numbers of properties are tags."""
    cards = Cards(bulk_data(source))
    unknown, (labels, points) = _unknown_cards(cards), _nodes(cards)
    listing = Listing(points)
    if unknown:
        listing.warnings.append(
            f"its cards {', '.join(unknown)} are unknown; if they are elements, the mesh lacks them"
        )
    for (shape, most), names in _ELEMENTS.items():
        if len(chosen := cards.named(*names.split())) == 0 or (most == 2 and listing.dim == 3):
            continue
        tags = whole(cards.field(chosen, 1, cards.field(chosen, 0)))
        table, size = whole(cards.table(chosen, 2, 2 + most)), SHAPES[shape].size
        nodes = labels.find(table)
        nodes[:, size:][table[:, size:] == 0] = ABSENT
        counts = np.where(table[:, size:].any(axis=1), most, size)
        counts[(counts == 9) & (table[:, -1] == 0)] = 8  # the centre follows the edges
        for count, rows in by_value(counts):
            listing.add(laid_out(shape, nodes[rows, :count], _LAYOUTS), tags[rows])
    return listing
