"""What drives one solve: boundary values, electrode currents and the source."""

from collections.abc import Sequence

import numpy as np
import ufl

from ..._collective import collective, finite_number, global_any
from ..._types import Array, Field
from ...elements.basis import interpolator
from ...grid.plane import bounding_box
from ...mass import resolution, sampling
from ..model.boundary_facets import BoundaryFacets
from ..model.expressions import on_sides
from .volume import VolumeLoad

#: Of the rule that checks whether the facets resolve a boundary's value.
_FINER_DEGREE = 12


class Excitation:
    """The data of one solve.

    Args:
        boundary: Where the boundaries lie.
        values: For each boundary its potential, current density or total current.
        load: What acts within the cells.
        degree: Of the Lagrange functions that test the data on sides.

    Attributes:
        currents: Those of the floating electrodes.
        varying: Whether the value on each side is a callable.
        sampled: Whether any current was integrated by quadrature.
        means: The mean of the value on each side.
        moments: The mean on each side of its value times each function.
        fitted: At the nodes of each side, the polynomial nearest to its value.
        inflow: The current that each side of a `Flux` lets in.
        nodal_inflow: Its moments against each function.
        guess: A potential to start from, as a quadratic form in each owned cell, or None.
    """

    def __init__(
        self, boundary: BoundaryFacets, values: Sequence[Field], load: VolumeLoad, degree: int
    ) -> None:
        self.boundary, self.load = boundary, load
        self.guess: Array | None = None
        grid = boundary.grid
        with collective(grid.comm):
            self.values = [self._checked(label, value) for label, value in enumerate(values)]
        self.currents = np.array([self.values[k] for k in boundary.floating_labels], dtype=float)
        self.varying = np.array([callable(value) for value in self.values], bool)[boundary.label]
        self.sampled = global_any(grid.comm, self.varying & boundary.flux) or load.sampled
        points, weights = boundary.rule
        tests = interpolator(boundary.simplex, degree, points)
        # Apart from its first sample, so that a constant keeps every digit.
        samples = self.at(points)
        level = samples[:, :1]
        moments = (samples - level) * weights @ tests
        self.moments = level * boundary.shares(degree) + moments
        self.means = level[:, 0] + moments.sum(axis=1)
        # By the reference measure, in which a curved side's flux is a polynomial.
        weighted = tests * boundary.reference_weights[:, None]
        self.fitted = level + (samples - level) @ weighted @ np.linalg.inv(tests.T @ weighted)
        self.inflow = self.means * boundary.areas * boundary.flux
        self.nodal_inflow = self.moments * (boundary.areas * boundary.flux)[:, None]
        self._check_resolution()

    def _check_resolution(self) -> None:
        """Warn of a boundary's value that a finer rule integrates otherwise."""
        boundary = self.boundary
        if not (labels := [k for k, v in enumerate(self.values) if resolution.may_be_narrow(v)]):
            return
        points, weights = boundary.simplex.quadrature(_FINER_DEGREE)
        try:
            samples = self.at(points)
        except ValueError:  # it has a pole at one of these points, which the solvers never read
            return
        weights = weights * boundary.circumferences(points)
        finer = (samples * weights).sum(axis=1) / weights.sum(axis=1)
        for label in labels:
            own, what = boundary.label == label, f"the value of boundary {boundary.names[label]!r}"
            means, level = np.array([self.means, finer]), 0.0
            if label in boundary.potential_labels:  # a hot spot stands on the ambient temperature
                low, high = bounding_box(boundary.grid.comm, samples[own].ravel())
                is_low = boundary.totals(means[1] - (low + high) / 2)[label] < 0
                level = float(low if is_low else high)
                if high - low <= 1e-6 * abs(level):
                    continue
            sizes = (np.abs(means - level) * boundary.areas * own)[:, boundary.owned]
            if not resolution.compare_rules(boundary.grid.comm, sizes, what):
                resolution.warn_of_zero(what)

    def _checked(self, label: int, value: Field) -> Field:
        what = f"the value of boundary {self.boundary.names[label]!r}"
        if sampling.is_constant(value):
            return finite_number(what, sampling.as_numbers(value, what))
        if callable(value) and label not in self.boundary.floating_labels:
            return value
        return finite_number(what, value)

    def _constants(self) -> Array:
        """Return the value on each side; zero where it varies or the electrode floats."""
        table = np.array([0.0 if callable(value) else value for value in self.values])
        return table[self.boundary.label] * (self.boundary.floating < 0)

    def at(self, barycentric: Array) -> Array:
        """Return the potential or the current density, shape (sides, points); 0 where it floats."""
        boundary = self.boundary
        result = np.repeat(self._constants()[:, None], len(barycentric), axis=1)
        for label, value in enumerate(self.values):
            if not callable(value):
                continue
            what = f"the value of boundary {boundary.names[label]!r}"
            sides = boundary.label == label
            points = boundary.positions(barycentric, sides).reshape(-1, 3)
            if is_ufl := isinstance(value, ufl.core.expr.Expr):
                samples = on_sides(boundary, value, sides, barycentric, what).ravel()
            with collective(boundary.grid.comm):
                samples = samples if is_ufl else sampling.call(value, points, [()], what)
                sampling.check_values(samples, points, [()], what)
                result[sides] = sampling.real_part(samples, what).reshape(-1, len(barycentric))
        return result
