"""Nastran's meshes. Gmsh fails on many decks, and takes local coordinates for global ones."""

from collections.abc import Callable

import numpy as np

from .. import frames
from ..listing import Listing
from ..raw import Array, Damage, Refusal
from ..shapes import counted, quadratic
from ..source import Source
from ..tables import Labels, by_value
from ..text import decode, whole
from .nastran_cards import Cards, bulk_data

#: The cards of simplices, with their least and their greatest number of nodes.
_SIMPLICES = {
    "tetrahedron": (("CTETRA",), 4, 10),
    "triangle": (("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), 3, 3),
    "line": (("CROD", "CBAR", "CBEAM"), 2, 2),
}
_CURVED_TRIANGLES = ("CTRIA6", "CPLSTN6", "CPLSTS6")
_OTHERS = {
    "hexahedron": ("CHEXA", "CHEXA1", "CHEXA2", "CHEXCZ", "CIFHEX"),
    "prism": ("CPENTA", "CWEDGE", "CPENTCZ", "CIFPENT"),
    "pyramid": ("CPYRAM", "CPYRA"),
    "quadrangle": ("CQUAD", "CQUAD4", "CQUAD8", "CQUADR", "CPLSTN4", "CPLSTS4", "CSHEAR"),
}

#: They make or move nodes and elements, or mean a solid of revolution.
_UNSUPPORTED = ("CGEN", "EGRID", "GRIDG", "GRIDU", "SELOC", "SEMPLN", "CTRIAX", "CTRIAX6", "CTRAX3")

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
    if len(
        twins := numbers[
            (points[labels.find(numbers)] != points).any(axis=1) & np.isfinite(points).all(axis=1)
        ]
    ):
        raise Damage(f"the GRID {twins[0]} is at two places")
    return labels, points


def read(source: Source) -> Listing:
    """Read a Nastran deck. The numbers of properties are tags."""
    cards = Cards(bulk_data(source))
    if len(odd := cards.named(*_UNSUPPORTED)):
        raise Refusal(
            f"it has the Nastran card {decode(cards.names[odd[0]])}, which is not supported"
        )
    labels, points = _nodes(cards)
    listing = Listing(points)
    for shape, names in _OTHERS.items():
        listing.add(counted(shape, len(cards.named(*names))))
    for shape, (names, least, most) in (
        *_SIMPLICES.items(),
        ("triangle", (_CURVED_TRIANGLES, 3, 6)),
    ):
        if len(chosen := cards.named(*names)) == 0 or (shape == "line" and listing.dim == 3):
            continue
        tags = whole(cards.field(chosen, 1, cards.field(chosen, 0)))
        nodes = whole(cards.table(chosen, 2, 2 + most))
        for count, rows in by_value(np.count_nonzero(nodes[:, least:], axis=1)):
            elements = quadratic(
                shape, labels.find(nodes[rows, : most if least + count == most else least])
            )
            added = listing.add(elements, tags[rows])
            if 0 < count < most - least:  # some of its edges are straight
                listing.mark_as_curved(elements.dim, added)
    return listing
