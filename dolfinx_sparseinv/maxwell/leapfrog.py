"""The step: currents and responses, and then the bare update of the fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._collective import global_sum
from .._types import Array
from .local_steps import LocalSteps
from .media.conductivity import conduction
from .monitors.signals import Recorder
from .response import Responder
from .setup import Setup
from .sources.currents import Currents
from .stiff_cells import Shapes


class Leapfrog:
    """The fields, and all that acts on them.

    Args:
        setup: Its walls, media and sources.
        currents: The user's densities.
        stiff: The shapes that take local steps, and the limit without those; or None.

    Attributes:
        fields: Their state.
        drives: All sources of fixed shape.
        levels: Their waveforms in the last step.
        first_driven: The number of the first that has been on, or None.
    """

    def __init__(
        self, setup: Setup, currents: Currents, stiff: tuple[Shapes, float] | None
    ) -> None:
        cavity, dt, layout = setup.cavity, setup.dt, setup.cavity.blocks.layout
        self.setup, self.currents, self._dt, self._incident = setup, currents, dt, setup.incident

        def blocks_of(responders: Sequence[Responder]) -> Array:
            dofs = [np.empty(0, dtype=np.int32), *(each.addition[0][:, 0] for each in responders)]
            return layout.any_in_block(np.concatenate(dofs))

        altered = blocks_of(setup.responders) | (setup.incident is not None)
        if stiff is not None:
            is_stiff = cavity.grid.cells.extend(
                np.isin(np.arange(cavity.grid.num_cells), stiff[0].cells)
            )
            altered |= layout.any_in_block(
                cavity.volume_points(np.flatnonzero(is_stiff)).dofs[:, 0]
            )
        conducting, rates = conduction(cavity, setup.conductivity, altered, dt)
        self._responders = [*setup.responders, *conducting]
        additions = [each.addition for each in self._responders if len(each.addition[0])]
        blocks = cavity.blocks.altered(cavity.fixed, 1 + rates * dt / 2, additions)
        self.fields = fields = cavity.fields(blocks, blocks_of(self._responders), dt)
        if stiff is not None:
            fields.relief = LocalSteps(cavity, stiff[0], blocks, dt, stiff[1])
        for each in self._responders:
            each.attach(fields)
        self.drives, self.levels = [*setup.drives, *currents.drives], [0.0]
        self.first_driven: int | None = None
        if setup.incident is not None:
            setup.incident.attach(fields, [each for each in self._responders if each.is_body])
            self.drives.append(setup.incident.drive)
        self._drives = [(fields.places(each.dofs), -dt * each.currents) for each in self.drives]
        gauges = list(setup.ports.values())
        self._recorder = Recorder(cavity.grid.comm, gauges, fields) if gauges else None

        # A block that only decays has its gain as a factor.
        self._places = fields.places(np.arange(layout.size))
        self._scales = 1 + rates[layout.block_of_dof] * dt / 2
        self._decay = None
        if rates.any():
            self._decay = np.ones(len(fields.d))
            self._decay[self._places] = 2 / self._scales - 1

    def load(self, t: float, e: Array, b: Any, before: Sequence[Array]) -> None:
        """Start from both fields at a time, and from what `memories` gave."""
        self.fields.load(e, b)
        self.fields.d[self._places] *= self._scales
        for index, each in enumerate(self._responders):
            each.resume(before[index] if index < len(before) else None)
        self.fields.add_relief()
        if self._incident is not None:
            self._incident.restart(t)

    def memories(self) -> list[Array]:
        """The states of the responders."""
        return [each.memory() for each in self._responders]

    def _total(self) -> Array:
        return self.fields.values if self._incident is None else self._incident.total()

    def step(self, t: float) -> None:
        """Go from ``t`` to ``t + dt``."""
        fields, middle = self.fields, t + self._dt / 2
        varying = self.currents.varying(middle)  # first: if they raise, nothing has changed
        self.levels = [each.level(middle) for each in self.drives]
        if self.first_driven is None and any(self.levels):
            self.first_driven = int(np.flatnonzero(self.levels)[0])
        e = self._total()
        if self._incident is not None:
            self._incident.prepare(t)
            self._incident.act()
        if self._recorder is not None:
            self._recorder.observe(e, middle, self.levels)
        if self._decay is not None:
            fields.d *= self._decay
        for each in self._responders:
            each.act(e)
        if varying is not None:
            fields.d[self._places] -= self._dt * varying
        for (places, currents), level in zip(self._drives, self.levels, strict=True):
            if level:
                fields.d[places] += level * currents
        fields.advance()

    def share(self) -> None:
        """Let each rank read the fields and the ports' records on its own."""
        self.fields.share()
        if self._recorder is not None:
            self._recorder.share(self._total())

    def energy(self) -> float:
        """The energy that a lossless step conserves: B enters half a step before and after."""
        cavity, (electric, magnetic) = self.setup.cavity, self.fields.energies()
        stored = sum(each.energy() for each in self._responders)
        local = electric @ ((cavity.counted & ~cavity.fixed) / self._scales) + magnetic + stored
        return float(global_sum(cavity.grid.comm, local / 2))
