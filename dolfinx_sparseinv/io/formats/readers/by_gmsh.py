"""What the formats that Gmsh reads have in common."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import TagSet
from ..listing import KINDS, Listing
from ..raw import Array, Damage, Refusal
from ..shapes import SHAPES, Elements, counted, with_places
from ..source import Source
from ..tables import Labels

#: A trihedron has no volume. It only joins a quadrangle to two triangles.
_SHAPES = {"quadrilateral": "quadrangle", "trihedron": "point"}


def opened(source: Source, path: str, **options: float) -> Any:
    """Gmsh, with a file whose suffix or first line keeps it from being taken for a script."""
    try:
        import gmsh
    except OSError as error:
        raise ImportError(str(error)) from None
    if gmsh.isInitialized():
        gmsh.logger.stop()
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.logger.start()
    with source.limits.distrusting_counts():
        _merge(gmsh, path)
    # Asked for the nodes of a cubic prism, it gives them, and an error on something else.
    gmsh.option.setNumber("General.AbortOnError", 0)
    return gmsh


def _merge(gmsh: Any, path: str) -> None:
    try:
        gmsh.merge(path)
    except Exception as error:
        errors = [line[6:] for line in gmsh.logger.get() if line.startswith("Error")]
        cause = [*errors, str(error)][0].replace(path, "the file").strip()
        if re.search(r"must be compiled|sizeof|not supported|Error loading", cause):
            raise Refusal(f"Gmsh cannot read it: {cause}") from None
        # Gmsh has no words for a failed allocation.
        raise (Damage(cause) if cause else MemoryError()) from None


def _blocks(gmsh: Any, nodes: Labels, dim: int, entity: int) -> Iterator[tuple[Elements, Array]]:
    """An entity's elements of each type, with their numbers."""
    for kind, numbers, labels in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
        name, _, _, size, reference, _ = gmsh.model.mesh.getElementProperties(kind)
        shape = _SHAPES.get(word := name.split()[0].lower(), word)
        if shape in SHAPES:
            rows = nodes.find(labels.view(np.int64)).reshape(len(numbers), size)
            yield with_places(shape, rows, np.reshape(reference, (size, -1))), numbers
        else:
            yield counted(shape, len(numbers)), numbers


def _views(gmsh: Any, source: Source, numbers: Array) -> list[TagSet]:
    """The data on elements that the user has asked for, on those with these numbers."""
    sets, elements = [], Labels(numbers.astype(np.int64))
    for view in gmsh.view.getTags():
        name = gmsh.view.option.getString(view, "Name")
        kind, labels, values, _, width = gmsh.view.getHomogeneousModelData(view, 0)
        if kind == "ElementData" and source.choice.wants(name):
            rows = elements.find(labels.astype(np.int64))
            values = np.reshape(values, (-1, width) if width > 1 else -1)
            if (rows >= 0).any():
                sets.append(TagSet(name, rows, values).without(rows < 0))
    return sets


def listed(
    gmsh: Any,
    source: Source,
    groups: dict[tuple[int, int], list[int]],
    names: list[tuple[int, int, str]],
) -> tuple[Listing, int]:
    """The elements of some entities, with these tags or those of a view; and how many they are."""
    labels, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    listing, nodes = Listing(np.reshape(coordinates, (-1, 3))), Labels(labels.astype(np.int64))
    found: dict[int, list[tuple[Array, Array, list[int]]]] = {dim: [] for dim in KINDS}
    count = 0
    for (dim, entity), tags in groups.items():
        for elements, numbers in _blocks(gmsh, nodes, dim, entity):
            count += len(numbers)
            if len(rows := listing.add(elements)):
                found[dim].append((rows, numbers, tags))
    for dim, blocks in found.items():
        if blocks and source.choice:
            views = _views(gmsh, source, np.concatenate([numbers for _, numbers, _ in blocks]))
            if view := source.choice.among(views, dim):
                listing.tag(dim, view.rows, view.values)
                continue
        listing.names += [entry for entry in names if entry[0] == dim]
        for rows, _, tags in blocks:
            for tag in tags:
                listing.tag(dim, rows, tag)
    return listing, count


def physical_groups(gmsh: Any) -> dict[tuple[int, int], list[int]]:
    """The tags of each entity. A sign is only an orientation."""
    return {
        entity: sorted({abs(int(tag)) for tag in gmsh.model.getPhysicalGroupsForEntity(*entity)})
        for entity in gmsh.model.getEntities()
    }


def physical_names(gmsh: Any) -> list[tuple[int, int, str]]:
    """The names of the groups that have one."""
    names = []
    for dim, tag in gmsh.model.getPhysicalGroups():
        try:
            name = gmsh.model.getPhysicalName(dim, tag)
        except UnicodeDecodeError as error:
            name = error.object.decode("cp1252", errors="replace")
        if dim and name.strip():
            names.append((dim, abs(tag), name.strip()))
    return names
