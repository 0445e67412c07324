"""Tags from arrays of cell data, of which a file may have several."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .listing import KINDS, Listing
from .pieces import Block
from .raw import Array, Damage, RawMesh, Refusal
from .shapes import SHAPES
from .tables import find_elements

#: Arrays that hold tags, the likeliest first. Any other array of whole numbers comes next.
_TAG_ARRAYS = re.compile(
    r"(physical|medit:ref|netgen:index|cellentityids)|(mat_?id|material|region|domain|zone)"
    r"|(tag|marker|label|attribute|boundar|name_to_read)",
    re.IGNORECASE,
)
_UNNAMED = _TAG_ARRAYS.groups + 1
_NEVER_TAGS = re.compile(r"geometrical|dim_tags|original|ghost|global_?id|partition", re.IGNORECASE)

#: The largest unsigned numbers, with which DOLFIN marks what has no tag.
_UNSET = (2.0**32 - 1, 2.0**64)

_ADVICE = "tag_array (--tag-array) chooses"


class TagSet(NamedTuple):
    """A named array's values on some rows of a `Listing`."""

    name: str
    rows: Array
    values: Array

    def are_tags(self) -> bool:
        """Whether its values are single whole numbers."""
        values = self.values
        return values.ndim == 1 and bool(np.all((values == values.round()) & (abs(values) < 2**31)))

    def without(self, dropped: Array) -> "TagSet":
        """Return the set without the marked rows."""
        return TagSet(self.name, self.rows[~dropped], self.values[~dropped])

    def equals(self, other: "TagSet") -> bool:
        """Whether another gives the same rows the same values."""
        return all(map(np.array_equal, self[1:], other[1:]))


class ArrayChoice:
    """What the user has asked for: one array, or one for the cells and one for the facets."""

    def __init__(self, request: str | None) -> None:
        self._request = request
        self._parts = [] if request is None else [part.strip() for part in request.split(",")]
        self._offered: dict[str, None] = {}
        self._taken: set[str] = set()

    def __bool__(self) -> bool:
        return self._request is not None

    def wants(self, name: str) -> bool:
        """Whether the user has asked for an array, which the file has."""
        self._offered[name] = None
        return name == self._request or name in self._parts

    def grant(self, name: str) -> None:
        """Accept a name for the tags that are read anyway."""
        if self.wants(name):
            self._taken.add(name)

    def among(self, sets: Sequence[TagSet], dim: int) -> TagSet | None:
        """Return the one of some sets that the user has asked for, if any."""
        wanted = [each for each in sets if self.wants(each.name)]
        if not wanted:
            return None
        first, *others = wanted
        if rival := next((each for each in others if not each.equals(first)), None):
            both = " and ".join(map(repr, dict.fromkeys([first.name, rival.name])))
            raise Refusal(f"it has two different sets of {KINDS[dim]} tags named {both}")
        if first.values.ndim == 1:
            first = first.without(np.isnan(first.values))
        if not first.are_tags():
            raise Refusal(f"its array {first.name!r} is not one whole number for each element")
        self._taken |= {each.name for each in wanted}
        return first

    def check(self) -> None:
        """Refuse a request that no file has met."""
        missing = [name for name in self._parts if name not in self._taken]
        if missing and self._request not in self._taken:
            others = ", ".join(name for name in self._offered if name != missing[0])
            raise Refusal(f"it has no cell array {missing[0]!r}; it has {others or 'none'}")


def may_hold_tags(name: str) -> bool:
    """Whether an array of this name may be taken for tags, unasked."""
    return not _NEVER_TAGS.search(name)


def _rank(name: str) -> int:
    return min((match.lastindex or 0 for match in _TAG_ARRAYS.finditer(name)), default=_UNNAMED)


def _unlikeliness(tags: TagSet) -> tuple[int, bool, bool]:
    """Return what sorts arrays. Where their names say nothing, one that varies comes first."""
    rank, values = _rank(tags.name), tags.values
    return rank, rank == _UNNAMED and values.min() == values.max(), values.dtype.kind == "f"


def _likeliest(listing: Listing, sets: Sequence[TagSet], dim: int) -> TagSet | None:
    usable = [
        each for each in sets if may_hold_tags(each.name) and each.are_tags() and each.values.any()
    ]
    usable.sort(key=_unlikeliness)
    if not usable:
        return None
    equals = [each for each in usable[1:] if _rank(each.name) == _rank(usable[0].name)]
    _warn_of_rivals(listing, usable[0], equals, dim)
    return usable[0]


def _warn_of_rivals(listing: Listing, chosen: TagSet, rivals: Sequence[TagSet], dim: int) -> None:
    if names := [repr(each.name) for each in rivals if not each.equals(chosen)]:
        listing.warnings.append(
            f"{KINDS[dim]} tags are read from the array {chosen.name!r}, not from "
            f"{', '.join(names)}; {_ADVICE} another"
        )


def _tag_unless_disputed(listing: Listing, sets: Sequence[TagSet], dim: int) -> None:
    """Take all sets of facet tags, but no number that means other facets in another set."""
    facets, disputed = listing.tagged(dim)[0], {}
    for k, first in enumerate(sets):
        for second in sets[:k]:
            for tag in np.intersect1d(first.values, second.values):
                ours, theirs = (facets[each.rows[each.values == tag]] for each in (first, second))
                if len(ours) != len(theirs) or (find_elements(ours, theirs) < 0).any():
                    disputed[int(tag)] = f"the tag sets {second.name!r} and {first.name!r}"
    for each in sets:
        listing.tag(dim, *each.without(np.isin(each.values, list(disputed)))[1:])
    for tag, which in disputed.items():
        reason = f"{which} give it to different facets; {_ADVICE} one of two different names"
        listing.withheld.append((dim, str(tag), reason))
    if tags := [tag for tag in disputed if tag]:
        listing.warnings.append(
            f"the {KINDS[dim]} tags {tags} are left out, since {disputed[tags[0]]} give them to "
            f"different facets; {_ADVICE} one set"
        )


def _add(listing: Listing, blocks: Sequence[Block], dim: int, *, may_repeat: bool) -> list[TagSet]:
    """Add the elements of one dimension, and return their arrays."""
    known = listing.tagged(dim)[0]
    parts: dict[str, list[tuple[Array, Array]]] = {}
    for elements, arrays in (block for block in blocks if block.elements.dim == dim):
        nodes = elements.nodes
        if may_repeat and len(known) and elements.shape in SHAPES and nodes.min(initial=0) >= 0:
            rows = find_elements(nodes[:, : SHAPES[elements.shape].size], known)
            rows[rows < 0] = listing.add(elements._replace(nodes=nodes[rows < 0]))
        else:
            rows = listing.add(elements)
        for name, values in arrays.items() if len(rows) else ():
            if len(values) != len(rows):
                raise Damage(f"its array {name!r} has {len(values)} values for {len(rows)} cells")
            parts.setdefault(name, []).append((rows, values.reshape(len(rows), -1)))
    sets = []
    for name, pairs in parts.items():
        rows = np.concatenate([rows for rows, _ in pairs])
        if any(values.shape[1] != 1 for _, values in pairs):
            sets.append(TagSet(name, rows, np.empty((len(rows), 0))))
        else:
            values = np.concatenate([values[:, 0] for _, values in pairs])
            sets.append(TagSet(name, rows, values).without(np.isin(values, _UNSET)))
    return sets


def collect(
    listing: Listing, layers: Sequence[Sequence[Block]], choice: ArrayChoice, host: RawMesh | None
) -> None:
    """Add the cells and the facets, with the tags that the user wants or else the likeliest.

    Args:
        listing: Takes them.
        layers: Lists of blocks. Later ones may repeat cells, to give them other arrays.
        choice: What the user wants.
        host: The mesh, if this is only its facet file.
    """
    dims = (block.elements.dim for layer in layers for block in layer if len(block.elements.nodes))
    top = max(dims, default=0) if host is None else host.dim
    for dim in (each for each in (top, top - 1)[host is not None :] if each in KINDS):
        sets = [_add(listing, layer, dim, may_repeat=dim == top) for layer in layers]
        if wanted := choice.among([each for layer in sets for each in layer], dim):
            listing.tag(dim, *wanted[1:])
            continue
        chosen = list(filter(None, (_likeliest(listing, layer, dim) for layer in sets)))
        if dim < top:
            _tag_unless_disputed(listing, chosen, dim)
        elif chosen:
            _warn_of_rivals(listing, chosen[0], chosen[1:], dim)
            listing.tag(dim, *chosen[0][1:])
