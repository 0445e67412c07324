"""``sparseinv info``."""

import argparse
from typing import Any

import numpy as np

from .._collective import place, total
from .._progress import Progress
from ..grid.bodies import label_bodies
from ..grid.geometry import entity_vectors
from ..grid.stars import Stars
from ..io.meshdata import MeshData
from .common import Report, load, table


def _groups(data: MeshData, stars: Stars, dim: int) -> list[dict[str, Any]]:
    """Each tag with its name, its count and its volume or area."""
    sizes = stars.volumes[: stars.num_cells]
    if dim < stars.cell.dim:
        points = stars.x[stars.vertices_of(stars.facets)[: stars.facets.num_owned]]
        sizes = np.linalg.norm(entity_vectors(points), axis=1)
    groups = []
    for tag, count in data.sizes[dim].items():
        members = data.cells(tag) if dim == stars.cell.dim else data.facets(tag)
        size = float(total(stars.comm, sizes[members[members < len(sizes)]].sum()))
        groups.append({"tag": tag, "name": data.name(dim, tag), "count": count, "size": size})
    return groups


def _quality(stars: Stars) -> dict[str, Any]:
    """The extreme dihedral angles, and where the smallest is."""
    normals = stars.gradients()
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    first, second = stars.cell.entities[1].T
    cosines = -np.einsum("cik,cik->ci", normals[:, first], normals[:, second])
    angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
    worst: tuple[float, list[float]] = (180.0, [])
    if len(angles):
        centroid = stars.x[stars.vertices.of_cells[angles.min(axis=1).argmin()]].mean(axis=0)
        worst = (float(angles.min()), centroid.tolist())
    smallest, where = stars.comm.allreduce(worst, op=min)
    largest = stars.comm.allreduce(float(angles.max(initial=0)), op=max)
    return {
        "smallest_dihedral_angle": smallest,
        "largest_dihedral_angle": largest,
        "worst_cell": where,
    }


def run(arguments: argparse.Namespace, progress: Progress) -> Report:
    """Describe a mesh."""
    data = load(arguments)
    stars = Stars(data.mesh)
    low, high = stars.bounds()
    top = stars.cell.dim
    names = [*("nodes", "edges", "faces")[:top], stars.cell.plural]
    numbers: dict[str, Any] = {
        name: stars.entities(dim).halo.size_global for dim, name in enumerate(names)
    }
    numbers["boundary_faces"] = total(stars.comm, int(stars.exterior[: stars.num_cells].sum()))
    numbers["bodies"] = label_bodies(stars, stars.facets)[1]
    facts = [(name.replace("_", " "), str(count)) for name, count in numbers.items()]
    numbers |= {"extent": [low.tolist(), high.tolist()], **_quality(stars)}
    smallest, largest = numbers["smallest_dihedral_angle"], numbers["largest_dihedral_angle"]
    facts += [
        ("extent", f"{place(low)} to {place(high)}"),
        ("dihedral angles" if top == 3 else "angles", f"{smallest:.1f} to {largest:.1f} degrees"),
        ("worst cell", f"at {place(numbers['worst_cell'])}"),
    ]
    parts = ["\n".join(f"{name:<17}{value}" for name, value in facts)]
    for dim, kind, headings in (
        (top, "volume", (names[-1], "volume" if top == 3 else "area")),
        (top - 1, "surface", (names[-2], "area" if top == 3 else "length")),
    ):
        numbers[f"{kind}s"] = groups = _groups(data, stars, dim)
        rows = [
            (group["tag"], group["name"] or "-", group["count"], group["size"]) for group in groups
        ]
        parts.append(
            table((f"{kind} tag", "name", *headings), *rows) if rows else f"no {kind} tags"
        )
    sides = ", ".join(f"{axis}min, {axis}max" for axis in "xyz"[: data.mesh.geometry.dim])
    parts.append(f"Surfaces can also be chosen as {sides} and boundary.")
    return Report(numbers, "\n\n".join(parts))
