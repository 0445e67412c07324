"""What a user reads of some modes: their Q, their losses and energies, and their fields."""

from typing import Any, NamedTuple

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ...grid.facets import mark_some_cells
from .damped_system import DampedSystem
from .harmonic import FreeDofs
from .perturbation import Projection

#: A greater Q is beyond rounding, and counts as infinite.
HIGHEST_Q = 1e12


class Mode(NamedTuple):
    """A mode of unit electric energy.

    Attributes:
        p: Its complex frequency.
        vector: Its field.
        standing: The same, or for a Bloch wave its sum with the reverse one. Unlike a travelling
            wave, that has a symmetric product with itself.
        terms: Each of `projections`, with its value.
    """

    p: complex
    vector: Array
    standing: Array
    terms: list[tuple[Projection, complex]]


class Resonances:
    """The modes that `resonances` has found, in the order of their frequencies.

    Attributes:
        frequencies: In cycles per unit time.
        Q: The angular frequency over twice the rate at which the field decays; inf for no loss.
        modes: Each one's E, with ``inner(permittivity * E, E) * dx`` equal to 1. They are real if
            only metals and weak loss tangents absorb. Otherwise, and for a Bloch wave, they are
            complex.
        partial_Q: For each part that absorbs, by its name such as ``"port 2"``, the Q of its loss
            alone. Their inverses add up to that of `Q`.
        inductive_shares: For each `Impedance` with an inductance, by its name, its share of each
            mode's magnetic energy. Of a Josephson junction that is the participation ratio.

    Example:
        >>> found = si.resonances(bar.mesh, 1, pec=bar.facets("boundary"), conductivity=0.01)
        >>> print(list(found.partial_Q), found.Q.round(-1))
        ['the conductivity'] [440.]
    """

    def __init__(self, system: DampedSystem, modes: list[Mode]) -> None:
        p, space = np.array([mode.p for mode in modes]), system.space
        self._grid, self.frequencies = space.operator.grid, p.imag / (2 * np.pi)
        inverse_Q = np.where(-2 * p.real * HIGHEST_Q > p.imag, -2 * p.real / p.imag, 0.0)
        parts: dict[str, Array] = {}
        for index, mode in enumerate(modes):
            for name, share in _loss_shares(mode, {name for name, _ in system.modes}).items():
                parts.setdefault(name, np.zeros(len(p)))[index] = share * inverse_Q[index]
        parts = {name: np.where(x * HIGHEST_Q > 1, x, 0.0) for name, x in parts.items()}
        with np.errstate(divide="ignore"):
            self.Q = 1 / inverse_Q
            self.partial_Q = {name: 1 / each for name, each in parts.items() if each.any()}

        values = np.array([[value.real for _, value in mode.terms] for mode in modes]).T
        sheets = {name for name, load in system.loads if load.points.normals.shape[1]}
        in_coils, self._in_capacitors = {}, np.zeros(len(p))
        for (name, admittance, _), squares in zip(system.currents, values[2:], strict=False):
            self._in_capacitors += admittance.capacitance.real * squares
            if name in sheets and admittance.branches:
                in_coils[name] = squares / admittance.branches[0].inductance
        magnetic = values[0] + sum(in_coils.values())
        self.inductive_shares = {name: each / magnetic for name, each in in_coils.items()}

        vectors = np.array([mode.vector for mode in modes])
        self._energies = cell_energies(space, vectors)
        self.modes = [
            space.function(vector, f"mode_{k + 1}", may_be_real=system.is_undamped)
            for k, vector in enumerate(vectors)
        ]

    def participation(self, cells: Any) -> Array:
        """Find the share of each mode's electric energy that lies in some cells. Collective.

        With a loss tangent in them, their partial Q is one over its product with this share. The
        shares of all cells add up to 1, less those of any sheets' capacitances.

        Args:
            cells: Local cell indices, a pair ``(MeshTags, value)``, or a marker of their centres.

        Returns:
            A number from 0 to 1 for each mode.

        Example:
            >>> found = si.resonances(bar.mesh, 1, pec=bar.facets("boundary"))
            >>> print(found.participation(bar.cells("copper")).round(1))
            [0.5]
        """
        marks = mark_some_cells(self._grid, cells, "the region")
        return global_sum(self._grid.comm, self._energies @ marks) / (1 + self._in_capacitors)


def _loss_shares(mode: Mode, wave_ports: set[str]) -> dict[str, float]:
    """Return each part's share of the power that a mode loses."""
    omega, losses = mode.p.imag, dict[str, float]()
    for term, value in mode.terms[2:]:
        losses[term.name] = losses.get(term.name, 0.0) + (term.factor(1j * omega) * value).imag
    losses = {name: max(loss, 0.0) for name, loss in losses.items()}
    if leaving := sum(losses[name] for name in wave_ports):
        # The field is that of ports matched at the target, so they get what the others leave.
        above, below = (
            sum(term.factor(1j * omega * factor) * value for term, value in mode.terms).real
            for factor in (1.001, 0.999)
        )
        rest = (above - below) / 0.002 * mode.p.real / omega - sum(losses.values()) + leaving
        losses |= {name: losses[name] / leaving * max(rest, 0.0) for name in wave_ports}
    total = sum(losses.values())
    return {name: loss / total for name, loss in losses.items() if loss}


def cell_energies(space: FreeDofs, vectors: Array) -> Array:
    """Return the share of each cell in each mode's energy, as far as this rank counts it."""
    operator, values = space.operator, space.everywhere(vectors)[:: space.fields]
    energies = np.zeros((len(values), operator.grid.cells.size))
    for cells, _ in operator.grid.maps.parts():
        points = operator.volume_points(cells)
        masses, E = points.masses(points.read(operator.permittivity)), values[:, points.dofs]
        squares = np.einsum("mpi,pij,mpj->mp", E.conj(), masses, E).real
        np.add.at(energies.T, points.cells, squares.T)
    return energies / global_sum(operator.grid.comm, energies.sum(axis=1))[:, None]
