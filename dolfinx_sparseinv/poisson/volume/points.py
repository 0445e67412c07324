"""Currents that enter at points."""

import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from ..._collective import collective, total
from ..._types import Array, Field
from ...elements.basis import interpolator, lagrange, mass_of
from ...grid.geometry import congruence
from ...grid.location import Location, checked_points
from ...grid.stars import Stars
from ...mass.sampling import as_numbers, real_part


class Located(NamedTuple):
    """The points that lie in a rank's cells, owned or not, with their barycentric places."""

    cells: Array
    places: Array
    strengths: Array


@dataclass(eq=False)
class PointSource:
    """Wells or injected currents, to give as a ``source``. Two opposite ones make a dipole.

    Give all the points on every rank, or all on one and none on the others: each counts once.
    Both attributes are read at each solve.

    Attributes:
        points: One, or a row for each, anywhere in the mesh. On triangles each is a line.
        strengths: The total current into the domain at each; a number or a Constant for all.
    """

    points: npt.ArrayLike
    strengths: Field = 1.0
    _known: Any = field(default_factory=weakref.WeakKeyDictionary, init=False, repr=False)

    def _agreed(self, stars: Stars) -> tuple[Array, Array]:
        with collective(stars.comm):
            points = as_numbers(self.points, "the points of a PointSource").real
            points, what = np.atleast_2d(points), "the strengths of a PointSource"
            strengths = real_part(as_numbers(self.strengths, what), what)
            if points.size and strengths.shape not in [(), (1,), points.shape[:1]]:
                raise ValueError(
                    f"a PointSource has {len(points)} points and {strengths.size} strengths"
                )
            if not np.isfinite(strengths).all():
                raise ValueError(f"{what} must be finite")
        first = stars.comm.allreduce(stars.comm.rank if points.size else stars.comm.size, op=min)
        if first == stars.comm.size:
            raise ValueError("a PointSource has no points")
        theirs = stars.comm.bcast((points, strengths), root=first)
        rows = checked_points(stars.mesh, theirs[0], "the points of a PointSource")
        with collective(stars.comm):
            if points.size and not all(map(np.array_equal, theirs, (points, strengths))):
                raise ValueError(
                    "a PointSource differs between ranks; give each all of it, or none"
                )
        return rows, np.broadcast_to(theirs[1], len(rows))

    def located(self, stars: Stars) -> Located:
        """For `PoissonProblem`."""
        points, strengths = self._agreed(stars)
        if self._known.get(stars, [None])[0] != points.tobytes():
            self._known[stars] = points.tobytes(), *_locate(stars, points)
        _, which, cells, places = self._known[stars]
        return Located(cells, places, strengths[which])


def _locate(stars: Stars, points: Array) -> tuple[Array, Array, Array]:
    (location := Location(stars.mesh, points, lenient=True)).require_all("the point source at")
    barycentric = np.column_stack([1 - location.places.sum(axis=1), location.places])
    names, places = np.zeros(len(points), dtype=np.int64), np.zeros((len(points), stars.cell.size))
    names[location.which] = stars.cells.first + location.cells
    places[location.which] = np.take_along_axis(barycentric, stars.order[location.cells], axis=1)
    names, places = total(stars.comm, names), total(stars.comm, places)
    which = np.flatnonzero(np.isin(names, stars.cells.global_indices()))
    return which, stars.cells.local_indices(names[which]), places[which]


def offset_fields(
    stars: Stars, found: Located, degree: int, tensors: Array, points: Array
) -> Array:
    """The impressed fields that move sources, each spread over its cell, to their places.

    Without them, a dipole within one cell would vanish. With them, a source acts exactly on the
    polynomials of one degree more than the potential's.
    """
    cell, (nodes, weights) = stars.cell, stars.cell.quadrature(2 * degree + 2)
    means = mass_of(cell, degree + 1).sum(axis=0)
    missed = (interpolator(cell, degree + 1, found.places) - means) * found.strengths[:, None]
    gradients, cells = lagrange(cell, degree + 1).derivative("grad"), found.cells
    metric = congruence(stars.gradients(cells), tensors[cells], stars.volumes[cells])[:, 1:, 1:]
    slopes = gradients.values(nodes)[:, 1:]
    gram = np.einsum("q,qia,cab,qjb->cij", weights, slopes, metric, slopes, optimize=True)
    drops = np.linalg.solve(gram, missed[:, 1:, None])[..., 0]
    return np.einsum("ci,qia->cqa", drops, gradients.values(points)[:, 1:])
