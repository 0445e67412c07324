"""A dielectric loss as data sheets give it."""

import dataclasses
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from ..._collective import finite_number
from ..._types import Array
from ...grid.facets import mark_some_cells
from ...grid.local import LocalGrid
from ..model.fitting import Band, checked_band, positive_fit
from ..model.footprint import Footprint
from ..model.model import Medium, Model
from ..stepping.auxiliary_current import Admittance, Branch, Load

#: A material with a larger one is better described by its conductivity.
_LARGEST = 1.0


@cache
def _debye_poles(tangent: float, band: Band, name: str) -> Admittance:
    """Return poles for a permittivity of 1, less what they add to it in the band's middle."""
    middle = 1j * np.pi * sum(band)

    def equations(p: Array, rates: Array) -> tuple[Array, Array]:
        added = rates / (p + rates) - (rates / (middle + rates)).real
        return -added.imag / tangent - added.real, np.ones(len(p))

    rates, strengths = positive_fit(band, equations, name)
    poles = zip(rates.tolist(), strengths.tolist(), strict=True)
    return Admittance(
        capacitance=-float(strengths @ (rates / (middle + rates)).real),
        branches=tuple(Branch(1 / (rate * size), elastance=1 / size) for rate, size in poles),
    )


@dataclass(eq=False)
class LossTangent(Medium):
    """A dielectric loss whose tangent is constant over a band, to 0.3 %.

    It is a few Debye poles, after Djordjevic and Sarkar. As in any causal medium, the permittivity
    then falls slowly with the frequency. It is the cells' own in the middle of the band.

    Args:
        cells: Local cell indices, a pair ``(MeshTags, value)``, or a marker of their centres.
        tangent: The imaginary part of the permittivity over its real part, from 0 to 1.
        band: The lowest and the highest frequency, in cycles per unit time. By default that of
            the sweep, or of the solver's pulses. `resonances` needs none.

    Example:
        >>> board = si.LossTangent(lambda x: x[0] >= 0, 0.02)
        >>> found = si.resonances(bar.mesh, 1, pec=bar.facets("boundary"), media=[board])
        >>> print(found.Q.round())
        [50.]
    """

    cells: Any
    tangent: float
    band: Band | None = None

    kind = "loss tangent"

    def _admittance(self, name: str) -> Admittance:
        assert self.band is not None
        tangent = checked_tangent(self, name)
        return _debye_poles(tangent, self.band, name) if tangent else Admittance()

    def within(self, band: Band | None, name: str) -> Self:
        """Return it with a band of its own."""
        return dataclasses.replace(self, band=checked_band(self.band, band, name))

    def footprint(self, grid: LocalGrid, name: str) -> Footprint:
        """Return its cells, unless it has no loss."""
        marks = mark_some_cells(grid, self.cells, name)
        return Footprint(lossy=marks if checked_tangent(self, name) else None)

    def lost_mass(self, name: str) -> float:
        """Return by how much the permittivity falls from the band's middle on."""
        return -self._admittance(name).capacitance

    def susceptibility(self, own: Array, p: Array, name: str) -> Array:
        """Return that of its poles, which is the same in all cells."""
        if self.band is None:
            return np.full((len(own), len(p)), -1j * checked_tangent(self, name))
        return np.broadcast_to(self._admittance(name).at(p) / p, (len(own), len(p)))

    def loads(self, model: Model, name: str) -> list[Load]:
        """Return its polarisation current."""
        if (marks := model.regions.footprints[name].lossy) is None:
            return []
        points = model.operator.volume_points(np.flatnonzero(marks))
        return [Load(points, points.read(model.operator.permittivity), self._admittance(name))]


def checked_tangent(loss: LossTangent, name: str) -> float:
    """Return the tangent as a float, if it is a valid one."""
    tangent = finite_number(f"the tangent of {name}", loss.tangent)
    if not 0 <= tangent <= _LARGEST:
        advice = "; give such a loss as a conductivity" if tangent > 0 else ""
        raise ValueError(f"{name} must lie between 0 and 1, not at {tangent:g}{advice}")
    return tangent
