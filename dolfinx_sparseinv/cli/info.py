"""``sparseinv info``."""

import argparse
from typing import Any

import numpy as np

from .._collective import format_point, global_sum
from .._progress import Progress
from .._types import Array
from ..elements.simplex import SIMPLICES
from ..grid.bodies import label_bodies
from ..grid.geometry import entity_vectors
from ..grid.local import LocalGrid
from ..io.tagged.meshdata import MeshData
from .common import Report, load, table


def _areas(grid: LocalGrid) -> Array:
    """Return the area of each owned facet."""
    facets = grid.facets
    if not grid.is_curved:
        points = grid.x[grid.vertices_of(facets)[: facets.num_owned]]
        return np.linalg.norm(entity_vectors(points), axis=1)
    sides = np.empty(facets.size, dtype=int)
    sides[facets.of_cells.ravel()] = np.arange(facets.of_cells.size)
    points, weights = SIMPLICES[grid.cell.dim - 1].quadrature(5)
    parts = np.array_split(sides[: facets.num_owned], 1 + facets.num_owned // 10_000)
    vectors = (grid.maps.on_facets(points, *np.divmod(part, grid.cell.size))[1] for part in parts)
    return np.concatenate([np.linalg.norm(each, axis=2) @ weights for each in vectors])


def _groups(data: MeshData, grid: LocalGrid, dim: int) -> list[dict[str, Any]]:
    """Each tag with its name, its count and its volume or area."""
    sizes = grid.volumes[: grid.num_cells]
    if dim < grid.cell.dim:
        sizes = _areas(grid)
    groups = []
    for tag, count in data.sizes[dim].items():
        members = data.cells(tag) if dim == grid.cell.dim else data.facets(tag)
        size = float(global_sum(grid.comm, sizes[members[members < len(sizes)]].sum()))
        groups.append({"tag": tag, "name": data.name(dim, tag), "count": count, "size": size})
    return groups


def _quality(grid: LocalGrid) -> dict[str, Any]:
    """The extreme dihedral angles, and where the smallest is."""
    normals = grid.gradients()
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    first, second = grid.cell.entities[1].T
    cosines = -np.einsum("cik,cik->ci", normals[:, first], normals[:, second])
    angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
    worst: tuple[float, list[float]] = (180.0, [])
    if len(angles):
        centroid = grid.x[grid.vertices.of_cells[angles.min(axis=1).argmin()]].mean(axis=0)
        worst = (float(angles.min()), centroid.tolist())
    smallest, where = grid.comm.allreduce(worst, op=min)
    largest = grid.comm.allreduce(float(angles.max(initial=0)), op=max)
    return {
        "smallest_dihedral_angle": smallest,
        "largest_dihedral_angle": largest,
        "worst_cell": where,
    }


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Describe a mesh."""
    data = load(arguments, arguments.degree)
    grid = LocalGrid(data.mesh, curved=arguments.degree > 1)
    low, high = grid.bounds()
    top = grid.cell.dim
    names = [*("nodes", "edges", "faces")[:top], grid.cell.plural]
    numbers: dict[str, Any] = {
        name: grid.entities(dim).halo.size_global for dim, name in enumerate(names)
    }
    numbers["boundary_faces"] = global_sum(grid.comm, int(grid.exterior[: grid.num_cells].sum()))
    numbers["bodies"] = label_bodies(grid, grid.facets)[1]
    facts = [(name.replace("_", " "), str(count)) for name, count in numbers.items()]
    numbers["cut"] = {shape: cut._asdict() for shape, cut in data.cuts.items()}
    facts += [
        ("cut", f"{cells} {shape} into {simplices} {grid.cell.plural}")
        for shape, (cells, simplices) in data.cuts.items()
    ]
    numbers |= {"extent": [low.tolist(), high.tolist()], **_quality(grid)}
    smallest, largest = numbers["smallest_dihedral_angle"], numbers["largest_dihedral_angle"]
    facts += [
        ("extent", f"{format_point(low)} to {format_point(high)}"),
        ("dihedral angles" if top == 3 else "angles", f"{smallest:.1f} to {largest:.1f} degrees"),
        ("worst cell", f"at {format_point(numbers['worst_cell'])}"),
    ]
    parts = ["\n".join(f"{name:<17}{value}" for name, value in facts)]
    for dim, kind, headings in (
        (top, "volume", (names[-1], "volume" if top == 3 else "area")),
        (top - 1, "surface", (names[-2], "area" if top == 3 else "length")),
    ):
        numbers[f"{kind}s"] = groups = _groups(data, grid, dim)
        rows = [
            (group["tag"], group["name"] or "-", group["count"], group["size"]) for group in groups
        ]
        parts.append(
            table((f"{kind} tag", "name", *headings), *rows) if rows else f"no {kind} tags"
        )
    sides = ", ".join(f"{axis}min, {axis}max" for axis in "xyz"[: data.mesh.geometry.dim])
    parts.append(f"Surfaces can also be chosen as {sides} and boundary.")
    return Report(numbers, "\n\n".join(parts))
