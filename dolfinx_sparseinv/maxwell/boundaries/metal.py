"""A good conductor, with the loss of its skin."""

import dataclasses
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from ..._collective import positive_number, warn
from ..._types import Array
from ...grid.facets import mark_some_facets
from ...grid.local import LocalGrid
from ..model.fitting import Band, checked_band, positive_fit
from ..model.footprint import Footprint, one_side
from ..model.model import Boundary, Model
from ..operator import MaxwellOperator
from ..stepping.auxiliary_current import Admittance, Branch, Load
from ..stepping.term import AddedMass

#: The share of a capacitance in the admittance at the band's top. The branches make up for it
#: within the band. Far above, it shorts the wall, so that the step is that of a perfect conductor.
_CAPACITIVE = 0.02

#: Above this part of the medium's impedance, a wave enters the wall too far for it to be a skin.
_POOR = 0.1


@cache
def _skin_branches(band: Band, name: str) -> Admittance:
    """Return resistors and inductors with the admittance ``1 / sqrt(p)`` over a band."""
    capacitance = _CAPACITIVE * (2 * np.pi * band[1]) ** -1.5

    def equations(p: Array, rates: Array) -> tuple[Array, Array]:
        return np.sqrt(p * rates) / (p + rates), 1 - capacitance * p[:, 0] ** 1.5

    rates, weights = positive_fit(band, equations, name)
    pairs = zip(rates.tolist(), (1 / (weights * np.sqrt(rates))).tolist(), strict=True)
    branches = tuple(Branch(rate * inductance, inductance) for rate, inductance in pairs)
    return Admittance(capacitance=capacitance, branches=branches)


@dataclass(eq=False)
class Metal(Boundary):
    """A conductor many skin depths thick: its surface impedance is ``sqrt(i omega mu / sigma)``.

    A few resistors and inductors give that to 0.3 % over a band. Sharp edges are corrected as for a
    `PEC`. A sheet inside the mesh has a skin on both faces, which share its current equally.

    Args:
        facets: As in `PEC`.
        conductivity: Such as 5.8e7 siemens a metre for copper.
        band: The lowest and the highest frequency, in cycles per unit time. By default that of
            the sweep, or of the solver's pulses. `resonances` needs none.
        permeability: The metal's, if it is magnetic. By default the least in the mesh.

    Example:
        >>> walls = si.Metal(bar.facets("boundary"), 1e8)
        >>> found = si.resonances(bar.mesh, 1, boundaries=[walls])
        >>> print(found.Q.round(-3))
        [5000.]
    """

    facets: Any
    conductivity: float
    band: Band | None = None
    permeability: float | None = None

    kind = "metal"

    def within(self, band: Band | None, name: str) -> Self:
        """Return it with a band of its own."""
        return dataclasses.replace(self, band=checked_band(self.band, band, name))

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its facets."""
        marks = mark_some_facets(grid, self.facets, name)
        if where := grid.first_cell((marks & ~grid.exterior).any(axis=1)):
            warn(
                f"{name} is a sheet inside the mesh near {where}, so its loss is rough: too low by "
                "up to half where the current runs on one face, and set by the cells at a rim. "
                "Leave the metal's volume out of the mesh, and name its surface"
            )
        return Footprint(sheets=((name, marks),), conducting=marks, metal=marks)

    def _load(self, operator: MaxwellOperator, footprint: Footprint, name: str) -> Load:
        assert self.band is not None and footprint.metal is not None
        skin = skin_of(self, operator, footprint.metal, name)
        return skin._replace(admittance=_skin_branches(self.band, name))

    def added_mass(self, operator: MaxwellOperator, footprint: Footprint, name: str) -> AddedMass:
        """Return that of its capacitance."""
        points, tensors, admittance = self._load(operator, footprint, name)
        return AddedMass(points.dofs, admittance.capacitance * points.masses(tensors))

    def loads(self, model: Model, name: str) -> list[Load]:
        """Return its surface current."""
        assert self.band is not None
        load = self._load(model.operator, model.regions.footprints[name], name)
        warn_if_poor(model.operator, load, self.band[1], name)
        return [load]


def skin_of(metal: Metal, operator: MaxwellOperator, marks: Array, name: str) -> Load:
    """Return a metal's points, with the tensors that times ``1 / sqrt(p)`` are its admittance."""
    grid = operator.grid
    sigma = positive_number(f"the conductivity of {name}", metal.conductivity)
    nu = grid.comm.allreduce(np.einsum("cqii->cq", operator.reluctivity).max(initial=0), op=max)
    mu = 3 / nu if metal.permeability is None else metal.permeability
    mu = positive_number(f"the permeability of {name}", mu)
    outer, inner = (
        operator.surface_points(one_side(grid, marks) & side)
        for side in (grid.exterior, ~grid.exterior)
    )
    faces = np.repeat([1.0, 2.0], [len(outer.cells), len(inner.cells)])
    tensors = np.multiply.outer(faces * np.sqrt(sigma / mu), np.eye(3))
    return Load(outer.joined([outer, inner]), tensors, Admittance())


def warn_if_poor(operator: MaxwellOperator, skin: Load, top: float, name: str) -> None:
    """Warn if a skin's impedance is not small beside the medium's. Collective."""
    materials = operator.permittivity, operator.reluctivity
    epsilon, nu = (np.einsum("pii->p", skin.points.read(each)) / 3 for each in materials)
    ratios = np.sqrt(2 * np.pi * top * epsilon * nu) / skin.tensors[:, 0, 0]
    if (ratio := operator.grid.comm.allreduce(ratios.max(initial=0), op=max)) > _POOR:
        warn(
            f"{name} is no good conductor at the frequency {top:g}: its surface impedance is "
            f"{ratio:.2g} times the medium's. Check its units, or mesh it with a conductivity"
        )
