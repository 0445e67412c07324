"""Numbers and names for a deck's sets and surfaces."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...listing import Listing
from ...raw import Array, Damage, Refusal
from ...surfaces import add_surface, spanned_by
from ...tables import element_numbers
from .model import Group, Scope
from .sets import Sets


class _Set(NamedTuple):
    """One definition. That of a part has members in each instance, by the instance's name."""

    kind: str
    name: str
    members: dict[str, Array]

    def all(self) -> Array:
        """Return each member of the set once."""
        members = np.concatenate(list(self.members.values()))
        keys = element_numbers(members) if members.ndim == 2 else members
        return members[np.unique(keys, return_index=True)[1]]


def _turn(group: Group) -> int:
    """A set may name those of an earlier turn, and those before it in its own."""
    return 2 * ("elset", "nset", "surface").index(group.kind) + (group.labels is None)


def _evaluated(listing: Listing, sets: Sets, scopes: Sequence[Scope]) -> list[list[_Set]]:
    """The definitions of each name and kind, in the order of their numbers."""
    groups = [(k, group) for k, scope in enumerate(scopes) for group in scope.groups]
    found: dict[tuple[str, str], dict[int, _Set]] = {}
    for _, group in sorted(groups, key=lambda each: _turn(each[1]) ^ 1):
        if group.labels is not None or group.card.data.strip() or group.kind != "elset":
            found.setdefault((group.kind, group.name.lower()), {})
    failed = set()
    for scope, group in sorted(groups, key=lambda each: _turn(each[1])):
        key = group.kind, group.name.lower()
        try:
            members = sets.evaluate(scope, group)
        except (Damage, Refusal) as error:
            if group.kind == "elset":
                raise
            listing.withheld.append((listing.dim - 1, group.name, str(error)))
            failed.add(key)
        else:
            if key in found:
                each = found[key].setdefault(group.owner, _Set(group.kind, group.name, {}))
                before = each.members.get(scopes[scope].name, members[:0])
                each.members[scopes[scope].name] = np.concatenate([before, members])
    return [[] if key in failed else list(each.values()) for key, each in found.items()]


def _tagged(
    definitions: Sequence[_Set], tag: int, spare: Iterator[int], warnings: list[str]
) -> Iterator[tuple[int, Array, list[str]]]:
    """The tags of one name, each with its members and its names. A shared name is ambiguous."""
    wholes = [each.all() for each in definitions]
    shared = definitions[0].name if definitions else ""
    keys = [np.sort(each, axis=-1) for each in wholes]
    differ = any(not np.array_equal(keys[0], other) for other in keys[1:])
    for k, (each, members) in enumerate(zip(definitions, wholes, strict=True)):
        qualified = [f"{instance or 'Assembly'}.{each.name}" for instance in each.members]
        if len(qualified) == 1:
            names = [*qualified, shared] if differ else [each.name, *qualified]
            yield (
                (next(spare) if k and differ else tag),
                members if differ or k == 0 else members[:0],
                names,
            )
            continue
        yield (next(spare) if k else tag), members, [shared]
        for name, own in zip(qualified, each.members.values(), strict=True):
            yield next(spare), _Set(each.kind, name, {name: own}).all(), [name]
        if not each.name.startswith("_"):
            warnings.append(
                f"the set {each.name!r} stands for all {len(qualified)} instances of its part; "
                f"{qualified[0]!r} is that of one"
            )


def _is_restated(each: _Set, others: Sequence[_Set], sets: Sets, listing: Listing) -> bool:
    """Whether a set of nodes only repeats a surface, or a set of elements, of its name."""
    nodes, dim = each.all(), listing.dim
    is_vertex = np.isin(nodes, listing.tagged(dim)[0])
    for other in (other for other in others if other.name.lower() == each.name.lower()):
        spans = [other.all()] if other.kind == "surface" else []
        if other.kind == "elset":
            spans = [sets.vertices(other.all(), own) for own in (dim, dim - 1)]
        if any(np.array_equal(np.unique(span[span >= 0]), nodes[is_vertex]) for span in spans):
            return True
    return False


def add_groups(listing: Listing, scopes: Sequence[Scope]) -> None:
    """Number the names from 1: those of *Elset, of *Element, of *Nset, of *Node, of *Surface."""
    sets, dim = Sets(listing, scopes), listing.dim
    found = _evaluated(listing, sets, scopes)
    spare, everything = itertools.count(len(found) + 1), [each for name in found for each in name]
    surfaces: list[tuple[int, int, str]] = []
    for number, definitions in enumerate(found, start=1):
        kind = definitions[0].kind if definitions else ""
        if kind == "nset":
            definitions = [
                each for each in definitions if not _is_restated(each, everything, sets, listing)
            ]
        dims: dict[int, set[int]] = {}
        for tag, members, names in _tagged(definitions, number, spare, listing.warnings):
            if kind == "elset":
                own, rows = sets.elements[members].T
                for of in (dim, dim - 1):
                    listing.tag(of, rows[own == of], tag)
                dims.setdefault(tag, set()).update({dim, dim - 1} & set(np.unique(own).tolist()))
            else:
                facets = spanned_by(listing, members, names[0]) if kind == "nset" else members
                add_surface(listing, facets, tag)
                dims.setdefault(tag, set()).update([dim - 1] if len(facets) else [])
            entries = [(of, tag, name) for of in sorted(dims[tag], reverse=True) for name in names]
            (listing.names if kind == "elset" else surfaces).extend(entries)
    listing.names[:0] = surfaces  # of two groups with one name, `physical_groups` has the later
