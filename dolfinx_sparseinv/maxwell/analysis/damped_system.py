"""The parts of a model that shape its modes, as matrices at one complex frequency."""

from typing import NamedTuple, cast

import numpy as np

from ..._collective import global_any, global_sum
from ..._types import Array
from ..boundaries.metal import Metal
from ..boundaries.port_modes import PortMode
from ..boundaries.wave_port import WavePort, modes_of
from ..media.layer import AbsorbingLayer, harmonic_changes
from ..media.loss_tangent import LossTangent, checked_tangent
from ..model.model import Model
from ..stepping.auxiliary_current import Admittance, Load
from .harmonic import Current, FreeDofs, Matrix

#: The relative change of a layer's strength from which a mode's dependence on it is taken.
_NUDGE = 0.01

#: An imaginary permittivity, which only a single frequency can have.
_LOSS_TANGENT = Admittance(capacitance=cast(float, -1j))


class Layer(NamedTuple):
    """What an absorbing layer adds to ``K`` and to ``M``, at the frequency of the search."""

    stiffness: Matrix
    mass: Matrix

    def times(self, vectors: Array, p: Array) -> Array:
        """Return its part of ``T(p)`` times each row, with one ``p`` for each. Collective."""
        return self.stiffness.times(vectors) + p[:, None] ** 2 * self.mass.times(vectors)


class DampedSystem:
    """All of a model but its weak losses, which only perturb the modes. Collective.

    Args:
        model: Its metals must be perfect conductors to the operator.
        space: The model's free dofs.
        target: The angular frequency of the search, which layers and wave ports need; or 0.
        with_tangents: Whether the loss tangents are in it. The metals never are.

    Attributes:
        loads: Those of the parts, each with its name.
        currents: The same as matrices, and those of the conductivity and any loss tangents.
        tangents: For each loss tangent by its name, its value in each cell.
        layer: None if there is none.
        layer_name: What messages call it.
        modes: Those of all wave ports, each with its port's name.
        shapes: The vector of each.
        highest: The angular frequency above which a wave port reflects a mode that travels.
    """

    def __init__(
        self, model: Model, space: FreeDofs, target: float, *, with_tangents: bool = False
    ) -> None:
        self.space, self.target, self.highest = space, target, np.inf
        self.loads: list[tuple[str, Load]] = []
        self.modes: list[tuple[str, PortMode]] = []
        self.layer, self._stronger_layer, self.layer_name, shapes = None, None, "", []
        for name, part in model.parts.items():
            if isinstance(part, AbsorbingLayer | WavePort) and not target:
                raise ValueError(f"with {name}, say near which frequency to search")
            if isinstance(part, WavePort) and space.fields > 1:
                raise ValueError(f"{name} has no modes with a wavevector; use an AbsorbingLayer")
            if isinstance(part, AbsorbingLayer):
                self.layer, self._stronger_layer = (
                    Layer(space.on_curls(*magnetic), space.at_points(*electric))
                    for electric, magnetic in (
                        harmonic_changes(part, model, 1j * target, factor)
                        for factor in (1, 1 + _NUDGE)
                    )
                )
                self.layer_name = name
            if isinstance(part, WavePort):
                section, *_, modes, limit = modes_of(part, model, name)
                self.highest = min(self.highest, 2 * np.pi * limit)
                self.modes += [(name, mode) for mode in modes]
                shapes += [section.load(mode.shape)[space.dofs] for mode in modes]
            if not isinstance(part, Metal | LossTangent):
                self.loads += [(name, load) for load in part.loads(model, name)]
        self.with_tangents, sigma = with_tangents, model.conductivity
        self.tangents = {
            name: checked_tangent(part, name) * marks[:, None, None, None]
            for name, part in model.parts.items()
            if isinstance(part, LossTangent)
            and (marks := model.regions.footprints[name].lossy) is not None
        }
        self.currents = [
            Current(name, admittance, space.at_points(points, tensors))
            for name, (points, tensors, admittance) in self.loads
        ]
        if sigma is not None and global_any(space.comm, sigma):
            self.currents.append(
                Current("the conductivity", Admittance(1.0), space.in_volume(sigma))
            )
        for name, tangents in self.tangents.items() if with_tangents else ():
            matrix = space.in_volume(tangents * model.operator.permittivity)
            self.currents.append(Current(name, _LOSS_TANGENT, matrix))
        self.shapes = np.reshape(shapes, (len(shapes), len(space.dofs)))

    @property
    def is_empty(self) -> bool:
        """Whether there are only the lossless materials and the perfect conductors."""
        return not (self.currents or self.modes or self.layer)

    @property
    def is_open(self) -> bool:
        """Whether it has a layer or a wave port, which hold only near the target."""
        return bool(self.modes or self.layer)

    @property
    def is_lossless(self) -> bool:
        """Whether nothing in it absorbs."""
        return self.is_undamped and not self.with_tangents

    @property
    def is_undamped(self) -> bool:
        """Whether nothing in it absorbs but any loss tangents."""
        admittances = (each.admittance for each in self.currents)
        absorbs = any(y.conductance or any(b.resistance for b in y.branches) for y in admittances)
        return not (absorbs or self.is_open)

    def modal_admittances(self, p: complex) -> Array:
        """Return that of each mode of the wave ports."""
        return np.array([1 / mode.impedance_at(np.array([p]))[0] for _, mode in self.modes])

    def layer_sensitivities(self, vectors: Array, p: Array) -> Array:
        """Return the relative change of each mode's ``p``, over that of the layer's strength."""
        if self.layer is None or self._stronger_layer is None:
            return np.zeros(len(p))
        change = self._stronger_layer.times(vectors, p) - self.layer.times(vectors, p)
        mass = self.space.mass.times(vectors) + self.layer.mass.times(vectors)
        sums = global_sum(self.space.comm, np.einsum("mn,kmn->km", vectors, [change, mass]))
        return np.abs(sums[0] / (2 * p**2 * sums[1])) / _NUDGE

    def detunings(self, vectors: Array, p: Array) -> Array:
        """Return how far each mode's ``p`` moves as each mode of a wave port is matched to it.

        The search matches them at the target. The shape is (modes, modes of the ports).
        """
        if not self.modes:
            return np.zeros((len(p), 0))
        comm, matched = self.space.comm, self.modal_admittances(1j * self.target)
        changes = np.array([self.modal_admittances(each) - matched for each in p])
        squares = global_sum(comm, vectors @ self.shapes.T) ** 2
        masses = global_sum(comm, np.einsum("mn,mn->m", vectors, self.space.mass_times(vectors)))
        return np.abs(changes * squares / (2 * masses[:, None]))
