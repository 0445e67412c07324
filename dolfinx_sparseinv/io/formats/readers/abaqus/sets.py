"""The members of a deck's sets and surfaces."""

import re
from collections.abc import Sequence

import numpy as np

from ...listing import Listing
from ...raw import Array, Damage, Refusal
from ...shapes import stacked
from ...surfaces import all_sides, exterior, sides, spanned_by
from ...tables import Labels, find_elements
from ...text import Lines, decode, numbers, whole
from .cards import Card
from .model import Group, Scope

_FIELD = rb"(?:(?<=[,\n])|\A)[ \t]*%s[ \t]*(?=[,\n]|\Z)"
_NAME = re.compile(_FIELD % rb"([^\d\s,][^,\n]*?|\d+[^\d\s,][^,\n]*?)")
_FACE = re.compile(rb"(?m)^[^,\n]*,[ \t]*([^\s,]+)")

_NONE = np.empty(0, dtype=np.int64)


class Sets:
    """Evaluates groups. Nodes are the listing's, and elements are rows of `elements`."""

    def __init__(self, listing: Listing, scopes: Sequence[Scope]) -> None:
        self._listing, self._scopes = listing, scopes
        self.elements = np.vstack([scope.elements for scope in scopes])
        starts = np.cumsum([0, *(len(scope.elements) for scope in scopes)])
        self._labels = {
            "nset": [
                (each.first_node, each.node_labels, Labels(each.node_labels)) for each in scopes
            ],
            "elset": [
                (int(start), each.element_labels, Labels(each.element_labels))
                for start, each in zip(starts, scopes, strict=False)
            ],
        }
        self._named = {scope.name.lower(): k for k, scope in enumerate(scopes)}
        self._found: dict[tuple[int, str, str], list[Array]] = {}

    def evaluate(self, scope: int, group: Group) -> Array:
        """The nodes, the elements or the facets' vertices that a card adds to its group."""
        if group.kind == "surface":
            widest = np.empty((0, 2 * self._listing.dim - 2), dtype=np.int64)
            members = stacked([widest, self._surface(scope, group)])
        elif group.labels is not None:
            members = self._labelled(scope, group.kind, group.labels)
        else:
            members = self._set(self._instance(scope, group.card), group.kind, group.card)
        self._found.setdefault((scope, group.kind, group.name.lower()), []).append(members)
        return members

    def vertices(self, elements: Array, dim: int) -> Array:
        """Return the vertices of those among some elements that have this dimension."""
        dims, rows = self.elements[elements].T
        return self._listing.tagged(dim)[0][rows[dims == dim]]

    def _instance(self, scope: int, card: Card) -> int:
        name = card.parameters.get("instance")
        if name is not None and name.lower() not in self._named:
            raise Damage(f"a set names the instance {name!r}, which does not exist")
        return scope if name is None else self._named[name.lower()]

    def _labels_of(self, scope: int, kind: str) -> tuple[int, Array, Labels]:
        """Beside a lone part, labels that the deck itself lacks can only be that part's."""
        is_borrowed = len(self._scopes) == 2 and len(self._labels[kind][scope][1]) == 0
        return self._labels[kind][0 if is_borrowed else scope]

    def _labelled(self, scope: int, kind: str, labels: Array) -> Array:
        first, _, lookup = self._labels_of(scope, kind)
        found = lookup.find(labels)
        if kind == "elset" and len(twins := np.intersect1d(lookup.repeated, labels)):
            raise Damage(f"two elements have the label {twins[0]}, which is in a set")
        return first + found[found >= 0]

    def _by_name(self, scope: int, kind: str, name: str) -> Array:
        key = name.replace('"', "").lower()
        instance, _, inner = key.partition(".")
        lone_part = 0 if len(self._scopes) == 2 else -1
        for where, what in ((scope, key), (self._named.get(instance, -1), inner), (lone_part, key)):
            if (where, kind, what) in self._found:
                return np.concatenate(self._found[where, kind, what])
        raise Damage(f"the {kind} {name!r} is used, but not defined before")

    def _listed(self, scope: int, kind: str, data: bytes) -> Array:
        """Members given by labels, by names of sets, or as ``instance.label``."""
        if b"<" in data:
            raise Refusal("a set uses a *Parameter, which is not supported")
        parts = [_NONE]
        if data.translate(None, b"0123456789, \t\n"):
            for instance in dict.fromkeys(re.findall(_FIELD % rb"([^,\n]+)\.\d+", data)):
                if (where := self._named.get(decode(instance).strip('" ').lower())) is not None:
                    pattern = _FIELD % (re.escape(instance) + rb"\.(\d+)")
                    labels = whole(numbers(b" ".join(re.findall(pattern, data))))
                    parts.append(self._labelled(where, kind, labels))
                    data = re.sub(pattern, b"", data)
            parts += [self._by_name(scope, kind, decode(name)) for name in _NAME.findall(data)]
            data = _NAME.sub(b"", data)
        labels = whole(numbers(data.replace(b",", b" ")))
        return np.concatenate([*parts, self._labelled(scope, kind, labels)])

    def _set(self, scope: int, kind: str, card: Card) -> Array:
        if kind == "nset" and "elset" in card.parameters:
            elements = self._by_name(scope, "elset", card.parameters["elset"])
            nodes = np.concatenate([self.vertices(elements, dim).ravel() for dim in (1, 2, 3)])
            return nodes[nodes >= 0]
        if "generate" not in card.parameters:
            return self._listed(scope, kind, card.data)
        ranges = whole(Lines.of(card.numeric()).columns(0, 3, missing=1))
        own = self._labels_of(scope, kind)[1]
        parts = [_NONE]
        for first, last, step in ranges.tolist():
            if step < 1:
                raise Damage(f"a set is generated in steps of {step}")
            is_sparse = (last - first) // step > len(own)
            parts.append(
                own[(own >= first) & (own <= last) & ((own - first) % step == 0)]
                if is_sparse
                else np.arange(first, last + 1, step)
            )
        return self._labelled(scope, kind, np.concatenate(parts))

    def _surface(self, scope: int, group: Group) -> Array:
        card, listing = group.card, self._listing
        kind = card.parameters.get("type", "element").lower()
        if kind not in ("element", "node") or {"combine", "crop"} & set(card.parameters):
            raise Refusal("it is an analytical, cutting, combined or cropped *Surface")
        if kind == "node":
            nodes = self._listed(scope, "nset", re.sub(rb",.*", b"", card.data))
            return spanned_by(listing, nodes, group.name)
        parts = [np.empty((0, listing.dim), dtype=np.int64)]
        for face in (b"", *dict.fromkeys(_FACE.findall(card.data.upper()))):
            ending = rb",[ \t]*" + re.escape(face) + rb"[ \t]*(?:,.*)?" if face else rb"[, \t]*"
            members = b"\n".join(re.findall(rb"(?im)^([^,\n]+)" + ending + b"$", card.data))
            parts += self._facets(self._listed(scope, "elset", members), decode(face))
        return stacked(parts)

    def _facets(self, elements: Array, face: str) -> list[Array]:
        """Return one face of some elements or, if none is named, all that are on the boundary."""
        dim = self._listing.dim
        cells, shells = self.vertices(elements, dim), self.vertices(elements, dim - 1)
        if face in ("", "SPOS", "SNEG") and len(cells) == 0:
            return [shells]
        if face == "":
            outer = exterior(self._listing, cells)
            return [shells, outer[find_elements(outer, all_sides(cells, dim)) >= 0]]
        if re.fullmatch("S[1-6]" if dim == 3 else "[SE][1-4]", face) and len(shells) == 0:
            facets, number = sides(cells, dim), int(face[1]) - 1
            if number < facets.shape[1] and (facets[:, number, 0] >= 0).all():
                return [facets[:, number]]
        raise Refusal(f"it is a *Surface with the face {face}, which is not supported")
