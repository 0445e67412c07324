"""The nodes and the elements of a deck: its parts, and where its instances put them."""

import re
from typing import NamedTuple

import numpy as np

from ... import frames
from ...listing import Listing
from ...raw import Array, Damage, Refusal
from ...shapes import Elements, Layouts, counted, laid_out
from ...source import Source
from ...tables import Labels
from ...text import Lines, numbers, whole
from .cards import Card, cards

#: The physics and the options in an element's type do not change its nodes.
_SOLID = re.compile(r"(?:[A-Z]*[CQ]3D|COH3D|GK3D|SC|CSS)(\d+)[A-Z]*")
_FACE = re.compile(
    r"(?:[A-Z]*C2D|CP[SE]G?|D?S|STRI|M3D|SFM3D|[RF]3D|COH2D|WARP2D)(\d)(?:5|R5|[A-Z]*)"
)
_LINE = re.compile(r"(?:T[23]D|[A-Z]*C1D|RB?[23]D)([23])[A-Z]*|B[23]([123])[A-Z]*")
_NO_MESH = re.compile(
    r"(MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP|DGAP|JOINT|PIPE|ELBOW|FRAME).*"
)
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism"}
_SOLIDS |= {15: "prism", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_LAYOUTS: Layouts = {
    "hexahedron": "01 12 23 03 45 56 67 47 04 15 26 37 01234567 0123 4567 0145 1256 2367 0347"
}

#: The types in which the middles of faces are optional: their nodes without those, and with all.
_VARIABLE = {"C3D15V": (15, 18), "C3D27": (20, 27)}

#: They make, move or remove nodes and elements.
_UNSUPPORTED = {
    "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "imperfection", "import",
    "symmetricmodelgeneration", "parametershapevariation",
}  # fmt: skip

#: They join or remove parts of the mesh in Abaqus's own analysis.
_IGNORED = {
    "tie": "its *Tie is ignored: only shared nodes join parts",
    "modelchange": "its *Model change is ignored: all elements are read",
}


class Group(NamedTuple):
    """A card that adds to a set or a surface.

    Attributes:
        kind: ``elset``, ``nset`` or ``surface``.
        name: As written.
        card: The card.
        labels: The members, if it is a card of nodes or of elements.
        owner: Equal for cards of the same part, or of the same instance.
    """

    kind: str
    name: str
    card: Card
    labels: Array | None
    owner: int


class Scope(NamedTuple):
    """An instance, or the rest of the deck, with labels of its own.

    Attributes:
        name: Empty for the rest of the deck.
        first_node: Where its nodes start in the listing.
        node_labels: Of those nodes.
        element_labels: Of its elements.
        elements: The dimension of each and its row in the listing, or zeros if it only counts.
        groups: Its sets and surfaces.
    """

    name: str
    first_node: int
    node_labels: Array
    element_labels: Array
    elements: Array
    groups: list[Group]


class _Definition:
    """What a part, an instance or the rest of the deck defines."""

    def __init__(self) -> None:
        self.nodes = [(np.empty(0, dtype=np.int64), np.empty((0, 3)))]
        self.elements: list[tuple[Array, Elements]] = []
        self.groups: list[Group] = []
        self._frame = frames.GLOBAL

    def take(self, card: Card) -> None:
        """Add what a card says of the mesh."""
        kind, labels = card.keyword, None
        if kind == "system":
            self._frame = _system(card)
        elif kind == "node":
            self.nodes.append(_nodes(card, self._frame))
            kind, labels = "nset", self.nodes[-1][0]
        elif kind == "element":
            self.elements.append(_elements(card))
            kind, labels = "elset", self.elements[-1][0]
        name = card.parameters.get("name" if kind == "surface" else kind)
        if name and kind in ("elset", "nset", "surface"):
            self.groups.append(Group(kind, name, card, labels, id(self)))


def _shape(kind: str) -> tuple[str, int]:
    """The shape of a type of element, and its number of nodes if that matters."""
    if (solid := _SOLID.fullmatch(kind)) and int(solid[1]) in _SOLIDS:
        return _SOLIDS[int(solid[1])], int(solid[1])
    if face := _FACE.fullmatch(kind):
        return "triangle" if face[1] in "36" else "quadrangle", int(face[1])
    if line := _LINE.fullmatch(kind):
        return "line", int(line[1]) if line[1] else 2 + (line[2] == "2")
    if _NO_MESH.fullmatch(kind):
        return "point", 0
    raise Refusal(f"it has elements of the Abaqus type {kind!r}, which is not supported")


def _elements(card: Card) -> tuple[Array, Elements]:
    """Their labels, and the elements with the labels of their nodes."""
    shape, size = _shape(kind := card.parameters.get("type", "").upper())
    if shape == "point":  # their nodes may be those of instances, by name
        labels = whole(numbers(b" ".join(re.findall(rb"\n[ \t]*(\d+)", card.data))))
        return labels, counted(shape, len(labels))
    if re.search(rb"[a-zA-Z]", card.data[:999]) and b"<" not in card.data:
        raise Refusal("an element of its assembly names an instance's node, which is not supported")
    variable = next((each for start, each in _VARIABLE.items() if kind.startswith(start)), None)
    if variable:
        lines = Lines.of(card._replace(data=re.sub(rb",[ \t]*\n", b",", card.data)).numeric())
        table = whole(lines.columns(0, 1 + variable[1], missing=0))
        return table[:, 0], laid_out(shape, table[:, 1 : 1 + variable[bool(table.all())]], _LAYOUTS)
    lines = Lines.of(card.numeric())
    if shape == "line":  # a beam may name one more node, which turns it
        table = whole(lines.columns(0, 1 + size))
        return table[:, 0], laid_out(shape, table[:, [1, size]])
    if (
        len(lines.values) % (1 + size)
        or not np.isin(np.arange(0, len(lines.values), 1 + size), lines.starts).all()
    ):
        raise Damage(f"an element of the type {card.parameters['type']} has not {size} nodes")
    table = whole(lines.values).reshape(-1, 1 + size)
    return table[:, 0], laid_out(shape, table[:, 1:], _LAYOUTS)


def _nodes(card: Card, frame: frames.Frame) -> tuple[Array, Array]:
    lines, system = Lines.of(card.numeric()), card.parameters.get("system", "R").upper()
    if system not in ("R", "C"):
        raise Refusal(f"it has *Node, system={system}, which is not supported")
    points = lines.columns(1, 4, missing=0.0)
    points = frames.from_cylindrical(points) if system == "C" else points
    points = points if frame is frames.GLOBAL else frame.to_global(points)
    return whole(lines.columns(0, 1))[:, 0], points


def _system(card: Card) -> frames.Frame:
    lines = Lines.of(card.numeric())
    if len(lines.values) == 0:
        return frames.GLOBAL
    table = lines.columns(0, 6, missing=0.0)
    origin, along = table[0, :3], table[0, 3:] - table[0, :3]
    if lines.counts[0] <= 3:
        return frames.Frame(origin, np.eye(3))
    if len(table) > 1:
        return frames.Frame(origin, frames.right_handed(along, table[1, :3] - origin))
    # With no third point, the z axis stays.
    return frames.Frame(origin, frames.right_handed(np.eye(3)[2], along)[[1, 2, 0]])


def _placed(card: Card, points: Array) -> Array:
    """Return an instance's points, which its card first moves and then turns."""
    table = Lines.of(card.numeric()).columns(0, 7, missing=0.0)
    if len(table) > 2 or table[:1, 3:].any():
        raise Damage("an *Instance has other data than a translation and a rotation")
    points = points + table[:1, :3].sum(axis=0)
    if len(table) == 2 and table[1, 6]:
        return frames.rotation(table[1, :3], table[1, 3:6], table[1, 6]).to_global(points)
    return points


def _instances(source: Source, warnings: list[str]) -> list[tuple[Card, list[_Definition]]]:
    """Each instance's card and definitions, and last the rest of the deck."""
    parts: dict[str, _Definition] = {}
    instances: list[tuple[Card, list[_Definition]]] = []
    current = rest = _Definition()
    for card in cards(source):
        keyword, name = card.keyword, card.parameters.get("name", "").lower()
        if keyword in _UNSUPPORTED:
            raise Refusal(
                f"it has *{keyword.title()}, which makes or moves a mesh; it is not supported"
            )
        if keyword == "part":
            if name in parts:
                raise Damage(f"two parts are named {name!r}")
            current = parts[name] = _Definition()
        elif keyword == "instance":
            if (part := parts.get(card.parameters.get("part", "").lower())) is None:
                raise Refusal(f"its *Instance {name!r} is of no *Part in it, as if imported")
            instances.append((card, [part, current := _Definition()]))
        elif keyword in ("endpart", "endinstance"):
            current = rest
        elif keyword in _IGNORED and _IGNORED[keyword] not in warnings:
            warnings.append(_IGNORED[keyword])
        current.take(card)
    if not instances and len(parts) > 1:
        raise Refusal(f"it has {len(parts)} parts, and no *Instance that places them")
    alone = [(Card("instance", {"name": name}, b""), [part]) for name, part in parts.items()]
    return [*(instances or alone), (Card("assembly", {}, b""), [rest])]


def assembled(source: Source) -> tuple[Listing, list[Scope]]:
    """The mesh with no tags, and the instances that it is made of."""
    warnings: list[str] = []
    instances, nodes = _instances(source, warnings), []
    for card, definitions in instances:
        pairs = (pair for each in definitions for pair in each.nodes)
        node_labels, points = map(np.concatenate, zip(*pairs, strict=True))
        nodes.append((node_labels, _placed(card, points)))
    listing = Listing(np.vstack([points for _, points in nodes]))
    listing.warnings += warnings
    scopes, first = [], 0
    for (card, definitions), (node_labels, _) in zip(instances, nodes, strict=True):
        lookup = Labels(node_labels)
        labels, places = [np.empty(0, dtype=np.int64)], [np.empty((0, 2), dtype=np.int64)]
        for own, elements in (pair for each in definitions for pair in each.elements):
            found = lookup.find(elements.nodes)
            rows = listing.add(elements._replace(nodes=np.where(found < 0, -1, first + found)))
            labels.append(own)
            places.append(np.zeros((len(own), 2), dtype=np.int64))
            if len(rows):
                places[-1][:, 0], places[-1][:, 1] = elements.dim, rows
        groups = [group for each in definitions for group in each.groups]
        name = card.parameters.get("name", "")
        scopes.append(
            Scope(name, first, node_labels, np.concatenate(labels), np.vstack(places), groups)
        )
        first += len(node_labels)
    return listing, scopes
