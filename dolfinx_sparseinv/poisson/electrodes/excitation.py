"""What drives one solve: boundary values, electrode currents and the source."""

from collections.abc import Sequence

import numpy as np
import ufl

from ..._collective import collective, finite_number, global_any
from ..._types import Array, Field
from ...elements.basis import interpolator
from ...grid.plane import bounding_box
from ...mass import resolution, sampling
from ..volume.load import Load
from .expressions import on_sides
from .patches import Patches

#: Of the rule that checks whether the facets resolve a boundary's value.
_FINER_DEGREE = 12


class Excitation:
    """The data of one solve.

    Args:
        patches: Where the boundaries lie.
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
        guess: A potential to start from, as a quadratic form in each owned cell, or None.
    """

    def __init__(self, patches: Patches, values: Sequence[Field], load: Load, degree: int) -> None:
        self.patches, self.load = patches, load
        self.guess: Array | None = None
        grid = patches.grid
        with collective(grid.comm):
            self.values = [self._checked(label, value) for label, value in enumerate(values)]
        self.currents = np.array([self.values[k] for k in patches.floating_labels], dtype=float)
        self.varying = np.array([callable(value) for value in self.values], bool)[patches.label]
        self.sampled = global_any(grid.comm, self.varying & patches.flux) or load.sampled
        points, weights = patches.rule
        tests = interpolator(patches.facet, degree, points)
        # Apart from its first sample, so that a constant keeps every digit.
        samples = self.at(points)
        level = samples[:, :1]
        moments = (samples - level) * weights @ tests
        self.moments = level * patches.shares(degree) + moments
        self.means = level[:, 0] + moments.sum(axis=1)
        # By the reference measure, in which a curved side's flux is a polynomial.
        weighted = tests * patches.reference_weights[:, None]
        self.fitted = level + (samples - level) @ weighted @ np.linalg.inv(tests.T @ weighted)
        self.inflow = self.means * patches.areas * patches.flux
        self._check_resolution()

    def _check_resolution(self) -> None:
        """Warn of a boundary's value that a finer rule integrates otherwise."""
        patches = self.patches
        if not (labels := [k for k, v in enumerate(self.values) if resolution.may_be_narrow(v)]):
            return
        points, weights = patches.facet.quadrature(_FINER_DEGREE)
        try:
            samples = self.at(points)
        except ValueError:  # it has a pole at one of these points, which the solvers never read
            return
        for label in labels:
            own, what = patches.label == label, f"the value of boundary {patches.names[label]!r}"
            means, level = np.array([self.means, samples @ weights]), 0.0
            if label in patches.potential_labels:  # a hot spot stands on the ambient temperature
                low, high = bounding_box(patches.grid.comm, samples[own].ravel())
                is_low = patches.totals(means[1] - (low + high) / 2)[label] < 0
                level = float(low if is_low else high)
                if high - low <= 1e-6 * abs(level):
                    continue
            sizes = (np.abs(means - level) * patches.areas * own)[:, patches.owned]
            if not resolution.compare_rules(patches.grid.comm, sizes, what):
                resolution.warn_of_zero(what)

    def _checked(self, label: int, value: Field) -> Field:
        what = f"the value of boundary {self.patches.names[label]!r}"
        if sampling.is_constant(value):
            return finite_number(what, sampling.as_numbers(value, what))
        if callable(value) and label not in self.patches.floating_labels:
            return value
        return finite_number(what, value)

    def _constants(self) -> Array:
        table = np.array([0.0 if callable(value) else value for value in self.values])
        return table[self.patches.label] * (self.patches.floating < 0)

    def at(self, barycentric: Array) -> Array:
        """The potential or the current density at points of each side; zero where it floats."""
        patches = self.patches
        result = np.repeat(self._constants()[:, None], len(barycentric), axis=1)
        for label, value in enumerate(self.values):
            if not callable(value):
                continue
            what, sides = f"the value of boundary {patches.names[label]!r}", patches.label == label
            points = patches.positions(barycentric, sides).reshape(-1, 3)
            if is_ufl := isinstance(value, ufl.core.expr.Expr):
                samples = on_sides(patches, value, sides, barycentric, what).ravel()
            with collective(patches.grid.comm):
                samples = samples if is_ufl else sampling.call(value, points, [()], what)
                sampling.check_values(samples, points, [()], what)
                result[sides] = sampling.real_part(samples, what).reshape(-1, len(barycentric))
        return result
