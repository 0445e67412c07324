"""I-DEAS universal files. Gmsh merges groups of one number, and drops groups of nodes."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import TagSet
from ..listing import KINDS, Listing
from ..raw import Array, Damage, Refusal
from ..shapes import SHAPES, Layouts, laid_out
from ..source import Source
from ..surfaces import add_surface, has_vertices, spanned_by
from ..tables import Labels, by_value, runs
from ..text import FORTRAN, decode, numbers, whole

_UNITS, _NODES, _ELEMENTS, _SYSTEMS = 164, 2411, 2412, 2420
_OLD_MESHES = {15, 71, 780, 781}

#: The datasets of groups, and how many numbers each member takes in them.
_GROUPS = dict.fromkeys([752, 2417, 2429, 2430, 2432], 2)
_GROUPS |= dict.fromkeys([2435, 2452, 2467, 2477], 4)
_NODE, _ELEMENT = 7, 8

_TYPES = {
    "line": (11, 21, 22, 23, 24, 31, 32),
    "triangle": (41, 42, 51, 52, 61, 62, 72, 74, 91, 92),
    "quadrangle": (44, 45, 54, 55, 64, 65, 71, 75, 94, 95),
    "tetrahedron": (111, 118),
    "prism": (101, 112, 113),
    "hexahedron": (104, 115, 116),
    "point": (161,),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}

#: Parabolic elements list their nodes along their edges.
_LAYOUTS: Layouts = {
    ("line", 3): "0 01 1",
    ("triangle", 6): "0 01 1 12 2 02",
    ("quadrangle", 8): "0 01 1 12 2 23 3 03",
    ("quadrangle", 9): "0 01 1 12 2 23 3 03 0123",
    ("tetrahedron", 10): "0 01 1 12 2 02 03 13 23 3",
    ("prism", 15): "0 01 1 12 2 02 03 14 25 3 34 4 45 5 35",
    ("hexahedron", 20): "0 01 1 12 2 23 3 03 04 15 26 37 4 45 5 56 6 67 7 47",
}


class _Group(NamedTuple):
    number: int
    name: str
    nodes: Array
    elements: Array


def _datasets(text: bytes) -> list[tuple[int, bytes]]:
    parts = re.split(rb"\n {0,5}-1[ \t]*(?=\n)", b"\n" + text + b"\n")
    if len(parts) % 2 == 0 or any(part.strip() for part in parts[::2]):
        raise Damage("a dataset has no end")
    datasets = []
    for part in parts[1::2]:
        title, _, body = part.lstrip().partition(b"\n")
        if not (number := re.match(rb"\d{1,6}", title)):
            raise Damage("a dataset has no number")
        datasets.append((int(number[0]), body))
    return datasets


def _local_systems(body: bytes) -> Iterator[float]:
    """The labels of the coordinate systems that differ from the global one."""
    lines = body.split(b"\n")[2:]
    for start in range(0, len(lines) - 5, 6):
        header = numbers(lines[start])
        axes = numbers(b" ".join(lines[start + 2 : start + 6]).translate(FORTRAN))
        if len(header) < 2 or len(axes) != 12:
            raise Damage("a coordinate system is incomplete")
        if header[1] != 0 or not np.allclose(axes, np.eye(4, 3).ravel(), rtol=0, atol=1e-12):
            yield header[0]


def _groups(body: bytes, width: int) -> Iterator[_Group]:
    lines, start = body.split(b"\n"), 0
    while start < len(lines):
        header = whole(numbers(lines[start]))
        if len(header) == 0:
            start += 1
            continue
        end = start + 2 + -(-int(header[-1]) * width // 8)
        members = whole(numbers(b" ".join(lines[start + 2 : end])))
        if len(members) != header[-1] * width or start + 1 >= len(lines):
            raise Damage("a group is not as long as it declares")
        kinds, labels = members[::width], members[1::width]
        name = decode(lines[start + 1]).strip()
        yield _Group(int(header[0]), name, labels[kinds == _NODE], labels[kinds == _ELEMENT])
        start = end


def _header_size(kinds: Array | int) -> Array | int:
    """Return how many numbers precede each kind's nodes. A rod or a beam has three more."""
    return 6 + 3 * (kinds < 40)


def _is_unordered(shape: str, count: int) -> bool:
    """Whether it is unknown which of so many nodes are the vertices."""
    is_cut = shape in SHAPES and not SHAPES[shape].is_simplex
    return is_cut and count > SHAPES[shape].size and (shape, count) not in _LAYOUTS


def _add_elements(listing: Listing, nodes: Labels, values: Array) -> Array:
    """Return each element's label, dimension, row, property and material. Points have no row."""

    def length(headers: Array) -> Array:
        if unknown := np.setdiff1d(headers[:1, 1], list(_SHAPES)).tolist():
            raise Refusal(f"it has elements of the UNV type {unknown[0]}, which is not supported")
        return np.where(
            np.isin(headers[:, 1], list(_SHAPES)), _header_size(headers[:, 1]) + headers[:, 5], 0
        )

    tables: dict[int, list[Array]] = {}
    for table in runs(values, length, 6):
        tables.setdefault(table.shape[1], []).append(table)
    found = [np.empty((0, 5), dtype=np.int64)]
    for table in map(np.vstack, tables.values()):
        for kind, chosen in by_value(table[:, 1]):
            shape, labels = _SHAPES[kind], table[chosen, _header_size(kind) :]
            if _is_unordered(shape, labels.shape[1]):
                raise Refusal(f"it has a {shape} of {labels.shape[1]} nodes, which UNV lacks")
            elements = laid_out(shape, nodes.find(labels), _LAYOUTS)
            heads, rows = table[chosen, :4], listing.add(elements)
            rows = rows if len(rows) else np.full(len(heads), -1)
            dims = np.full(len(rows), elements.dim)
            found.append(np.column_stack([heads[:, 0], dims, rows, heads[:, 2:]]))
    return np.vstack(found)


def _add_groups(
    listing: Listing, groups: list[_Group], nodes: Labels, elements: Array, dim: int
) -> None:
    """Each keeps its number, unless an earlier group of this dimension has it."""
    labels, taken = Labels(elements[:, 0]), set()
    spare = itertools.count(1 + max(group.number for group in groups))
    tags: dict[str, int] = {}
    for group in sorted(groups, key=lambda group: len(group.elements) == 0):
        tag = next(spare) if group.number in taken else group.number
        members = labels.find(group.elements)
        if (members >= 0).any():
            listing.tag(dim, elements[np.unique(members[members >= 0]), 2], tag)
        elif dim < listing.dim and len(group.elements) == 0 and len(group.nodes):
            if (vertices := nodes.find(group.nodes)).min() < 0:
                raise Damage(f"the group {group.name!r} names a node that does not exist")
            if group.name in tags and has_vertices(listing, tags[group.name], vertices):
                continue
            if len(facets := spanned_by(listing, vertices, group.name)) == 0:
                continue
            add_surface(listing, facets, tag)
        else:
            continue
        taken.add(tag)
        tags[group.name] = tag
        if group.name:
            listing.names.append((dim, tag, group.name))


def read(source: Source) -> Listing:
    """Read a UNV file.

    Groups are tags. If no cell, or no facet, is in one, materials' numbers are.
    """
    datasets = _datasets(source.text())
    if old := {kind for kind, _ in datasets} & _OLD_MESHES:
        raise Refusal(f"it has the obsolete dataset {min(old)}; we read {_NODES} and {_ELEMENTS}")

    def bodies(wanted: int) -> list[bytes]:
        return [body for kind, body in datasets if kind == wanted]

    if len(table := numbers(b"\n".join(bodies(_NODES)).translate(FORTRAN))) % 7:
        raise Damage("a node is incomplete")
    local = [label for body in bodies(_SYSTEMS) for label in _local_systems(body)]
    if len(used := np.intersect1d(table[1::7], local)):  # programs disagree on what that means
        raise Refusal(
            f"its nodes are in the local coordinate system {used[0]:g} (dataset {_SYSTEMS}); "
            "export them in the global one"
        )
    listing, nodes = Listing(table.reshape(-1, 7)[:, 4:]), Labels(whole(table[::7]))
    elements = _add_elements(listing, nodes, whole(numbers(b"\n".join(bodies(_ELEMENTS)))))
    if len(nodes.repeated) or len(Labels(elements[:, 0]).repeated):
        raise Refusal("its labels repeat, as if it held several meshes")
    groups = [
        each for kind, body in datasets if kind in _GROUPS for each in _groups(body, _GROUPS[kind])
    ]
    labels = Labels(elements[:, 0])
    for group in groups:
        if count := np.count_nonzero(labels.find(group.elements) < 0):
            listing.warnings.append(
                f"the group {group.name!r} names {count} elements that the file lacks, so the mesh "
                "may have holes (Gmsh writes no pyramids to UNV; save it as .msh)"
            )
    for dim in (each for each in (listing.dim, listing.dim - 1) if each in KINDS):
        own = elements[elements[:, 1] == dim]
        sets = [
            TagSet(name, own[:, 2], own[:, k]) for name, k in (("property", 3), ("material", 4))
        ]
        if wanted := source.choice.among(sets, dim):
            listing.tag(dim, wanted.rows, wanted.values)
            continue
        if groups:
            _add_groups(listing, groups, nodes, own, dim)
        if len(listing.tagged(dim)[1]) == 0:
            listing.tag(dim, *sets[1].without(sets[1].values == 0)[1:])
    for units in bodies(_UNITS):
        factors = numbers(units.partition(b"\n")[2].translate(FORTRAN))
        listing.unit = 1 / float(factors[0]) if len(factors) and factors[0] > 0 else None
    return listing
