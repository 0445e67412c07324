"""What every reader returns."""

import json
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]

UNTAGGED = -1

_PLURALS = {"hexahedron": "hexahedra", "prism": "prisms", "pyramid": "pyramids"}


class Refusal(Exception):
    """The reason, in a user's terms, why a file cannot be used."""


class RawMesh(NamedTuple):
    """Nodes, and tetrahedra and triangles listed once for each of their tags.

    Attributes:
        points: Coordinates.
        cells: Four nodes and a tag in each row.
        facets: Three nodes and a tag in each row.
        names: Dimension, tag and name of each named group.
        warnings: What the user should know.
    """

    points: Array
    cells: Array
    facets: Array
    names: list[tuple[int, int, str]]
    warnings: list[str]

    def save(self, path: Path) -> None:
        """Write it for `load`."""
        text = json.dumps([self.names, self.warnings])
        np.savez(path, points=self.points, cells=self.cells, facets=self.facets, text=text)

    @classmethod
    def load(cls, path: Path) -> "RawMesh":
        """Read what `save` wrote."""
        with np.load(path) as data:
            return cls(
                data["points"], data["cells"], data["facets"], *json.loads(str(data["text"]))
            )


class Collector:
    """Gathers blocks of elements, and refuses solids other than tetrahedra."""

    def __init__(self) -> None:
        self.names: list[tuple[int, int, str]] = []
        self.warnings: list[str] = []
        self._rows: dict[int, list[Array]] = {
            3: [np.empty((0, 5), np.int64)],
            2: [np.empty((0, 4), np.int64)],
        }
        self._others: Counter[str] = Counter()
        self._surface_elements = 0
        self._curved = False

    def add(self, shape: str, dim: int, nodes: Any, tags: Any) -> None:
        """Add elements whose vertices come first among their nodes."""
        self._surface_elements += len(nodes) * (dim == 2)
        if len(nodes) and shape in ("tetrahedron", "triangle"):
            self._curved |= dim == 3 and nodes.shape[1] > 4
            tags = np.broadcast_to(tags, len(nodes)).astype(np.int64)
            self._rows[dim].append(np.column_stack([nodes[:, : dim + 1].astype(np.int64), tags]))
        elif len(nodes) and dim == 3:
            self._others[_PLURALS.get(shape, f"cells of the type {shape}")] += len(nodes)

    def _join_namesakes(self, dim: int) -> Array:
        """The rows of one dimension. A name that several tags bear moves to a new tag for all."""
        parts = [rows := np.concatenate(self._rows[dim])]
        bearers: dict[str, set[int]] = {}
        for _, tag, name in (entry for entry in self.names if entry[0] == dim):
            bearers.setdefault(name, set()).add(tag)
        last = max([int(rows[:, -1].max(initial=0)), *(max(tags) for tags in bearers.values())])
        self.names = [entry for entry in self.names if entry[0] != dim]
        for name, tags in bearers.items():
            if len(tags) > 1:
                parts.append(rows[np.isin(rows[:, -1], list(tags))])
                parts[-1][:, -1] = last = last + 1
                tags = {last}
            self.names.append((dim, tags.pop(), name))
        return np.concatenate(parts)

    def finish(self, points: Array) -> RawMesh:
        """The mesh, if it is made of tetrahedra."""
        cells, facets = self._join_namesakes(3), self._join_namesakes(2)
        if self._others:
            counts = ", ".join(f"{count} {name}" for name, count in self._others.items())
            raise Refusal(
                f"it has {counts} beside {len(cells)} tetrahedra; only tetrahedra are supported"
            )
        if len(cells) == 0 and self._surface_elements:
            raise Refusal(
                f"it is a surface mesh, with {self._surface_elements} surface elements and no "
                "tetrahedra (in Gmsh, mesh in 3D and put the volumes in a physical group)"
            )
        if len(cells) == 0:
            raise Refusal("it has no tetrahedra, or is truncated before them")
        if np.ndim(points) != 2 or points.shape[1] != 3:
            raise Refusal("its nodes do not have three coordinates")
        if self._curved:
            self.warnings.append(
                "curved (higher-order) cells are straightened: only their vertices count"
            )
        return RawMesh(points.astype(np.float64), cells, facets, self.names, self.warnings)


def decode(data: bytes) -> str:
    """Text in UTF-8 or, failing that, in the Western code page of Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
