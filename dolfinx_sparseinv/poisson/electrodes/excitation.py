"""What drives one solve: boundary values, electrode currents and the source."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..._collective import anywhere, collective, finite_number
from ..._types import Array, Field
from ...elements.basis import interpolator, lattice
from ...grid.functions import scalar_type, shared_space
from ...grid.maps import determinants
from ...grid.stars import Stars
from ...mass import sampling
from ...mass.resolution import check_resolution
from .patches import Patches

_SOURCE = "the source"


class Excitation:
    """The data of one solve.

    Args:
        patches: Where the boundaries lie.
        values: For each boundary its potential, current density or total current.
        source: Current injected per volume, or None.
        degrees: Of the Lagrange functions that test the data, in cells and on sides.

    Attributes:
        injected: The current that the source injects in each cell, times each function.
        currents: Those of the floating electrodes.
        varying: Whether the value on each side is a callable.
        sampled: Whether any current was integrated by quadrature.
        means: The mean of the value on each side.
        moments: The mean on each side of its value times each function.
        fitted: At the nodes of each side, the polynomial nearest to its value.
        inflow: The current that each side of a `Flux` lets in.
        guess: A potential to start from, as a quadratic form in each owned cell, or None.
    """

    def __init__(
        self, patches: Patches, values: Sequence[Field], source: Field, degrees: tuple[int, int]
    ) -> None:
        self.patches = patches
        self.guess: Array | None = None
        stars = patches.stars
        with collective(stars.comm):
            self.values = [self._checked(label, value) for label, value in enumerate(values)]
        self.currents = np.array([self.values[k] for k in patches.floating_labels], dtype=float)
        self.injected = _integrate_source(stars, 0.0 if source is None else source, degrees[0])
        self.varying = np.array([callable(value) for value in self.values], bool)[patches.label]
        self.sampled = anywhere(stars.comm, self.varying & patches.flux) or not (
            sampling.is_uniform(source) or sampling.is_cellwise(source)
        )
        points, weights = patches.rule
        tests = interpolator(patches.facet, degrees[1], points)
        # Apart from its first sample, so that a constant keeps every digit.
        samples = self.at(points)
        level = samples[:, :1]
        moments = (samples - level) * weights @ tests
        self.moments = level * patches.shares(degrees[1]) + moments
        self.means = level[:, 0] + moments.sum(axis=1)
        # By the reference measure, in which a curved side's flux is a polynomial.
        weighted = tests * patches.reference_weights[:, None]
        self.fitted = level + (samples - level) @ weighted @ np.linalg.inv(tests.T @ weighted)
        self.inflow = self.means * patches.areas * patches.flux

    def _checked(self, label: int, value: Field) -> Field:
        what = f"the value of boundary {self.patches.names[label]!r}"
        if isinstance(value, fem.Constant):
            return finite_number(what, value.value)
        is_function = callable(value) and not isinstance(value, ufl.core.expr.Expr)
        if is_function and label not in self.patches.floating_labels:
            return value
        return finite_number(what, value)

    def _constants(self) -> Array:
        table = np.array([0.0 if callable(value) else value for value in self.values])
        return table[self.patches.label] * (self.patches.floating < 0)

    def at(self, barycentric: Array) -> Array:
        """The potential or the current density at points of each side; zero where it floats."""
        patches = self.patches
        result = np.repeat(self._constants()[:, None], len(barycentric), axis=1)
        with collective(patches.stars.comm):
            for label, value in enumerate(self.values):
                if callable(value):
                    what = f"the value of boundary {patches.names[label]!r}"
                    sides = patches.label == label
                    points = patches.positions(barycentric, sides).reshape(-1, 3)
                    samples = sampling.call(value, points, [()], what)
                    sampling.check_values(samples, points, [()], what)
                    result[sides] = sampling.real_part(samples, what).reshape(-1, len(barycentric))
        return result


def _by_quadrature(stars: Stars, source: Field, degree: int) -> Array:
    points, weights = stars.cell.quadrature(5)
    values = sampling.sample(stars, source, points, [()], _SOURCE)
    values = sampling.ascending(stars, values, points) * stars.volumes[: stars.num_cells, None]
    for cells, is_curved in stars.maps.parts(stars.num_cells):
        if is_curved:
            sizes = np.abs(determinants(stars.maps.tangents(points, cells)))
            values[cells] *= sizes / (sizes @ weights)[:, None]
    return values @ (weights[:, None] * interpolator(stars.cell, degree, points))


def _by_dolfinx(stars: Stars, source: Field, degree: int) -> Array:
    """It knows the quadrature that an expression needs."""
    sampling.check_mesh(source, stars.mesh, _SOURCE)
    if source.ufl_shape:
        raise ValueError(f"{_SOURCE} has the shape {source.ufl_shape}; it must be a scalar")
    V = shared_space(stars.mesh, "DG", degree)
    form = fem.form(ufl.inner(source, ufl.TestFunction(V)) * ufl.dx, dtype=scalar_type(stars.mesh))
    integrals = fem.assemble_vector(form).array[V.dofmap.list[: stars.num_cells]]
    nodes, theirs = lattice(stars.cell, degree), V.ufl_element().basix_element.points
    ours = np.abs(nodes[:, None, 1:] - theirs).sum(axis=2).argmin(axis=1)
    return sampling.ascending(stars, integrals[:, ours], nodes)


def _integrate_source(stars: Stars, source: Field, degree: int) -> Array:
    volumes = stars.volumes[: stars.num_cells]
    if sampling.is_uniform(source) or sampling.is_cellwise(source):
        density = sampling.sample(stars, source, stars.cell.centroid, [()], _SOURCE)
        integrals = density * stars.integrals(degree)[: stars.num_cells]
    elif isinstance(source, ufl.core.expr.Expr):
        integrals = _by_dolfinx(stars, source, degree)
    else:
        integrals = _by_quadrature(stars, source, degree)
    with collective(stars.comm):
        integrals = sampling.real_part(integrals, _SOURCE)
        sampling.check_values(integrals, None, [integrals.shape[1:]], _SOURCE)
    integrals = integrals.astype(np.float64, copy=False)
    check_resolution(stars, source, integrals.sum(axis=1) / volumes, _SOURCE)
    return stars.cells.extend(integrals)
