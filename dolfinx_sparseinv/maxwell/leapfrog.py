"""The step: currents and responses, and then the bare update of the fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._collective import total
from .._types import Array, Field
from .local_steps import LocalSteps
from .media.conductivity import conduction
from .response import Responder
from .setup import Setup
from .sources.currents import Currents
from .stiff_cells import Shapes


class Leapfrog:
    """The fields, and all that acts on them.

    Args:
        setup: Its walls, media and sources.
        conductivity: The user's.
        currents: The user's.
        stiff: The shapes that take local steps, and the limit without those; or None.

    Attributes:
        fields: Their state.
        drives: All currents of fixed shape.
    """

    def __init__(
        self,
        setup: Setup,
        conductivity: Field,
        currents: Currents,
        stiff: tuple[Shapes, float] | None,
    ) -> None:
        cavity, dt, responders = setup.cavity, setup.dt, setup.responders
        self._cavity, self._currents, self._dt = cavity, currents, dt
        self.drives, layout = [*currents.drives, *setup.drives], cavity.blocks.layout

        def blocks_of(responders: Sequence[Responder]) -> Array:
            slots = [np.empty(0, dtype=np.int32), *(each.addition[0][:, 0] for each in responders)]
            return layout.any_in_block(np.concatenate(slots))

        altered = blocks_of(responders)
        if stiff is not None:
            is_stiff = cavity.stars.cells.extend(
                np.isin(np.arange(cavity.stars.num_cells), stiff[0].cells)
            )
            altered |= layout.any_in_block(
                cavity.volume_points(np.flatnonzero(is_stiff)).slots[:, 0]
            )
        conducting, rates = conduction(cavity, conductivity, altered, dt)
        self._responders = [*responders, *conducting]
        additions = [each.addition for each in self._responders if len(each.addition[0])]
        blocks = cavity.blocks.altered(cavity.fixed, 1 + rates * dt / 2, additions)
        self.fields = fields = cavity.fields(blocks, blocks_of(self._responders), dt)
        if stiff is not None:
            fields.relief = LocalSteps(cavity, stiff[0], blocks, dt, stiff[1])
        for each in self._responders:
            each.attach(fields)

        # A block that only decays has its gain as a factor.
        self._places = fields.places(np.arange(layout.size))
        self._scales = 1 + rates[layout.block_of_slot] * dt / 2
        self._decay = None
        if rates.any():
            self._decay = np.ones(len(fields.d))
            self._decay[self._places] = 2 / self._scales - 1
        self._drives = [(fields.places(each.slots), -dt * each.currents) for each in self.drives]

    def load(self, e: Array, b: Any, before: Sequence[Array] = ()) -> None:
        """Start from both fields at one instant, and from what `memories` gave."""
        self.fields.load(e, b)
        self.fields.d[self._places] *= self._scales
        for index, each in enumerate(self._responders):
            each.resume(before[index] if index < len(before) else None)
        self.fields.add_relief()

    def memories(self) -> list[Array]:
        """The states of the responders."""
        return [each.memory() for each in self._responders]

    def step(self, t: float) -> None:
        """Go from ``t`` to ``t + dt``."""
        fields, middle = self.fields, t + self._dt / 2
        varying = self._currents.varying(middle)  # first: if they raise, nothing has changed
        levels = [each.level(middle) for each in self.drives]
        if self._decay is not None:
            fields.d *= self._decay
        for each in self._responders:
            each.act()
        if varying is not None:
            fields.d[self._places] -= self._dt * varying
        for (places, currents), level in zip(self._drives, levels, strict=True):
            if level:
                fields.d[places] += level * currents
        fields.advance()

    def energy(self) -> float:
        """The energy that a lossless step conserves: B enters half a step before and after."""
        electric, magnetic = self.fields.energies()
        stored = sum(each.energy() for each in self._responders)
        local = electric @ (self._cavity.counted / self._scales) + magnetic + stored
        return float(total(self._cavity.stars.comm, local / 2))
