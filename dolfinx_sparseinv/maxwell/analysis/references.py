"""From S for the resistors that end the ports in a run, to S for the modes' own impedances."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._collective import warn
from ..._types import Array
from ..boundaries.port_modes import PortMode

#: A band that lies this many times below a cut-off is a slip.
_FAR_BELOW = 100.0


class Channel(NamedTuple):
    """A lumped port, or one mode of a wave port.

    Attributes:
        port: The name of its port.
        number: Of the mode, from 1.
        is_listed: Whether S has a row for it. The others only take up what reaches them.
        resistance: That which ends it in a run.
        mode: None for a lumped port.
    """

    port: str
    number: int
    is_listed: bool
    resistance: float
    mode: PortMode | None

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.port if self.mode is None else f"mode {self.number} of {self.port}"


class References:
    """The impedance to which each channel's waves refer. The listed channels come first.

    A wave is ``(V + Z I) / (2 sqrt(Z))`` inward and ``(V - Z I) / (2 sqrt(Z))`` outward. Runs give
    *columns* of the shape (frequencies, channels), by the number of the driven channel from 0.

    Attributes:
        channels: As given.
        count: How many are listed.
        impedances: Shape (frequencies, channels).
        travels: Whether each channel is above its cut-off, in the same shape.
    """

    def __init__(self, channels: Sequence[Channel], frequencies: Array) -> None:
        self.channels, self.count = channels, sum(each.is_listed for each in channels)
        self.impedances = np.full((len(frequencies), len(channels)), 0j)
        for k, (*_, resistance, mode) in enumerate(channels):
            self.impedances[:, k] = resistance if mode is None else mode.impedance(frequencies)
        self.travels = frequencies[:, None] > [c.mode.cutoff if c.mode else 0 for c in channels]
        ratios = self.impedances / [each.resistance for each in channels]
        self._echoes, self._scales = (ratios - 1) / (ratios + 1), (ratios + 1) / np.sqrt(4 * ratios)

    def check_cutoffs(self, low: float, high: float) -> None:
        """Warn of each port's first listed mode that is cut off in a band, or refuse the band."""
        warned = set()
        for channel in self.channels[: self.count]:
            if channel.mode is None or channel.mode.cutoff < low or channel.port in warned:
                continue
            warned.add(channel.port)
            fact = f"{channel.name} has its cut-off at the frequency {channel.mode.cutoff:.5g}"
            if channel.mode.cutoff > _FAR_BELOW * high:
                raise ValueError(f"{fact}, far above the band; check its units and the mesh's")
            warn(
                f"{fact}. Below that it carries no power, and its entries of S are those of a "
                "decaying field"
            )

    def mismatched(self, tolerance: float) -> list[int]:
        """Return the listed channels whose resistors are not their impedances."""
        return np.flatnonzero(abs(self._echoes[:, : self.count]).max(axis=0) > tolerance).tolist()

    def missing(self, columns: Mapping[int, Array], tolerance: float) -> list[int]:
        """Return the other channels to drive, since their resistors send back too much."""
        arriving = np.abs(list(columns.values())).max(axis=0)
        echoes = arriving * np.abs(self._echoes)
        if all(k in columns for k in range(self.count)):
            echoes *= 10 * arriving  # by reciprocity, an echo returns as weakly as it left
        return [
            k for k in np.flatnonzero(echoes.max(axis=0) > tolerance).tolist() if k not in columns
        ]

    def renormalised(self, columns: Mapping[int, Array], wanted: Sequence[int]) -> Array:
        """Return the wanted columns for these references: (frequencies, channels, wanted)."""
        driven, outward = list(columns), np.stack(list(columns.values()), axis=2)
        inward = np.eye(len(self.channels))[:, driven]
        echoes, scales = self._echoes[..., None], self._scales[..., None]
        inward, outward = scales * (inward - echoes * outward), scales * (outward - echoes * inward)
        return (outward @ np.linalg.inv(inward[:, driven]))[..., [driven.index(k) for k in wanted]]
