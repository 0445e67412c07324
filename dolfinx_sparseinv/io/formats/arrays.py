"""Meshes from meshio whose tags are in an array of cell data."""

import re
from typing import Any

import numpy as np

from .raw import UNTAGGED, Array, Collector, Refusal

#: Arrays that hold tags, the likeliest first. Any other array of whole numbers comes next.
_TAG_ARRAYS = re.compile(
    r"(physical|medit:ref|netgen:index|cellentityids)|(mat_?id|material|region|domain)"
    r"|(tag|marker|label|attribute|boundar|name_to_read)",
    re.IGNORECASE,
)
_NEVER_TAGS = re.compile(r"geometrical|dim_tags|original|ghost|global_?id|partition", re.IGNORECASE)

_SHAPES = {
    "tetra": ("tetrahedron", 3),
    "hexa": ("hexahedron", 3),
    "voxel": ("hexahedron", 3),
    "wedge": ("prism", 3),
    "penta": ("prism", 3),
    "pyramid": ("pyramid", 3),
    "polyhedron": ("polyhedron", 3),
    "triangle": ("triangle", 2),
    "quad": ("quadrangle", 2),
    "polygon": ("polygon", 2),
}


def shape_of(block: Any) -> tuple[str, int]:
    """The shape and the dimension of a block of cells; lines and points get dimension 1."""
    name = block.type.lower()
    return next((shape for word, shape in _SHAPES.items() if word in name), (name, 1))


def _are_tags(values: Array) -> bool:
    return values.ndim == 1 and bool(
        np.all((values == np.round(values)) & (np.abs(values) < 2**31))
    )


def _rank(name: str) -> int:
    matches = [match.lastindex or 0 for match in _TAG_ARRAYS.finditer(name)]
    return min(matches, default=4)


def _tag_array(collector: Collector, mesh: Any, dim: int, wanted: str | None) -> str | None:
    """The name of the array that tags the elements of one dimension."""
    blocks = [k for k, block in enumerate(mesh.cells) if shape_of(block)[1] == dim and len(block)]
    if not blocks:
        return None
    arrays = {
        name: np.concatenate([np.asarray(parts[k]).reshape(len(mesh.cells[k]), -1) for k in blocks])
        for name, parts in mesh.cell_data.items()
    }
    usable = {name: a[:, 0] for name, a in arrays.items() if a.shape[1] == 1 and _are_tags(a[:, 0])}
    if wanted is not None:
        return wanted if wanted in usable else None
    names = [name for name in usable if not _NEVER_TAGS.search(name) and usable[name].max() > 0]
    names.sort(key=lambda name: (_rank(name), usable[name].dtype.kind == "f"))
    rivals = [name for name in names[1:] if _rank(name) == _rank(names[0])]
    if any(np.any(usable[name] != usable[names[0]]) for name in rivals):
        collector.warnings.append(
            f"{'volume' if dim == 3 else 'surface'} tags are read from the array {names[0]!r}, "
            f"not from {', '.join(map(repr, rivals))}; tag_array (--tag-array) chooses another"
        )
    return names[0] if names else None


def check_wanted(wanted: str | None, present: list[str]) -> None:
    """Refuse the name of an array that the file does not have."""
    if wanted is not None and wanted not in present:
        raise Refusal(f"it has no cell array {wanted!r}; it has {', '.join(present) or 'none'}")


def collect(collector: Collector, mesh: Any, wanted: str | None) -> None:
    """Add the cells and the group names of a meshio mesh."""
    arrays = {dim: _tag_array(collector, mesh, dim, wanted) for dim in (2, 3)}
    for k, block in enumerate(mesh.cells):
        shape, dim = shape_of(block)
        tags: Any = UNTAGGED
        if name := arrays.get(dim):
            tags = np.maximum(np.ravel(mesh.cell_data[name][k]).astype(np.int64), UNTAGGED)
        collector.add(shape, dim, block.data, tags)
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,) and value[1] in (2, 3):
            collector.names.append((int(value[1]), int(value[0]), name))
