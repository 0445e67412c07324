"""The uniform medium in which plane waves and far fields travel."""

from typing import NamedTuple

import numpy as np

from .._collective import first_location
from .._types import Array
from .setup import Setup


class Background(NamedTuple):
    """A lossless, isotropic medium."""

    permittivity: float
    permeability: float

    @property
    def slowness(self) -> float:
        """One over the speed of light."""
        return float(np.sqrt(self.permittivity * self.permeability))

    @property
    def impedance(self) -> float:
        """That of a plane wave."""
        return float(np.sqrt(self.permeability / self.permittivity))


def differs(tensors: Array, value: float) -> Array:
    """Whether each cell's tensors are another than this multiple of the identity."""
    return (np.abs(tensors - value * np.eye(3)) > 1e-9 * value).any(axis=(1, 2, 3))


def is_other(setup: Setup, background: Background) -> Array:
    """Whether each cell has another medium."""
    electric = differs(setup.cavity.permittivity, background.permittivity)
    magnetic = differs(setup.cavity.reluctivity, 1 / background.permeability)
    return electric | magnetic | setup.lossy | setup.dispersive


def background_of(setup: Setup, marks: Array) -> tuple[Background, str]:
    """The medium of some cells; and a place where they have no such single one, or nothing."""
    cavity, grid = setup.cavity, setup.cavity.grid
    epsilon, nu = (
        grid.comm.allreduce(each[marks, 0, 0, 0].min(initial=np.inf), op=min)
        for each in (cavity.permittivity, cavity.reluctivity)
    )
    background = Background(float(epsilon), float(1 / nu))
    other = marks & is_other(setup, background)
    where = first_location(grid.comm, grid.x[grid.vertices.of_cells[other]].mean(axis=1))
    return background, where
