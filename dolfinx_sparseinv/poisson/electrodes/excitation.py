"""What drives one solve: boundary values, electrode currents and the source."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..._collective import anywhere, collective, finite_number
from ..._types import Array, Field
from ...elements.simplex import SIMPLICES
from ...grid.functions import scalar_type, shared_space
from ...grid.stars import Stars
from ...mass import sampling
from ...mass.resolution import check_resolution
from .patches import Patches


class Excitation:
    """The data of one solve.

    Args:
        patches: Where the boundaries lie.
        values: For each boundary its potential, current density or total current.
        source: Current injected per volume, or None.
        nodal: Whether to split each cell's source among its vertices.

    Attributes:
        injected: The current that the source injects in each cell, or in each of its corners.
        currents: Those of the floating electrodes.
        varying: Whether the value on each side is a callable.
        sampled: Whether any current was integrated by quadrature.
        means: The mean of the value on each side.
        moments: The mean on each side of its value times each corner's hat function.
        fitted: At the corners of each side, the linear function with those moments.
        inflow: The current that each side of a `Flux` lets in.
    """

    def __init__(
        self, patches: Patches, values: Sequence[Field], source: Field, *, nodal: bool
    ) -> None:
        self.patches = patches
        stars = patches.stars
        with collective(stars.comm):
            self.values = [self._checked(label, value) for label, value in enumerate(values)]
        self.currents = np.array([self.values[k] for k in patches.floating_labels], dtype=float)
        self.injected = _integrate_source(stars, 0.0 if source is None else source, nodal)
        self.varying = np.array([callable(value) for value in self.values], bool)[patches.label]
        self.sampled = anywhere(stars.comm, self.varying & patches.flux) or not (
            sampling.is_uniform(source) or sampling.is_cellwise(source)
        )
        facet = SIMPLICES[stars.cell.dim - 1]
        points, weights = facet.quadrature(4)
        # Apart from its first sample, so that a constant keeps every digit.
        samples = self.at(points)
        level = samples[:, :1]
        moments = (samples - level) @ (weights[:, None] * points)
        mean = moments.sum(axis=1, keepdims=True)
        self.moments, self.means = level / facet.size + moments, (level + mean)[:, 0]
        self.fitted = level + moments @ np.linalg.inv(facet.hat_mass())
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
                    points = (barycentric @ patches.points[sides]).reshape(-1, 3)
                    samples = sampling.call(value, points, [()], what)
                    sampling.check_values(samples, points, [()], what)
                    result[sides] = sampling.real_part(samples, what).reshape(-1, len(barycentric))
        return result


def _integrate_source(stars: Stars, source: Field, nodal: bool) -> Array:
    what, parts = "the source", stars.cell.size if nodal else 1
    cells = np.arange(stars.num_cells)
    volumes = stars.volumes[: stars.num_cells, None]
    if sampling.is_uniform(source) or sampling.is_cellwise(source):
        density = sampling.sample(stars, source, stars.cell.centroid, [()], what)
        integrals = np.repeat(density * volumes / parts, parts, axis=1)
    elif isinstance(source, ufl.core.expr.Expr):  # DOLFINx knows the quadrature it needs
        sampling.check_mesh(source, stars.mesh, what)
        if source.ufl_shape:
            raise ValueError(f"{what} has the shape {source.ufl_shape}; it must be a scalar")
        V = shared_space(stars.mesh, "DG", int(nodal))
        form = fem.form(
            ufl.inner(source, ufl.TestFunction(V)) * ufl.dx, dtype=scalar_type(stars.mesh)
        )
        integrals = fem.assemble_vector(form).array[V.dofmap.list[cells]]
    else:
        points, weights = stars.cell.quadrature(5)
        tests = weights[:, None] * (points if nodal else 1)
        integrals = sampling.sample(stars, source, points, [()], what) @ tests * volumes
    with collective(stars.comm):
        integrals = sampling.real_part(integrals, what)
        sampling.check_values(integrals, None, [(parts,)], what)
    integrals = integrals.astype(np.float64, copy=False)
    check_resolution(stars, source, integrals.sum(axis=1) / volumes[:, 0], what)
    return stars.cells.extend(integrals[cells[:, None], stars.order] if nodal else integrals)
