"""The uniform medium in which plane waves and far fields travel."""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from .model import Model


class Background(NamedTuple):
    """A lossless, isotropic medium."""

    permittivity: float
    permeability: float

    @classmethod
    def of(cls, model: Model, marks: Array) -> "Background":
        """Return the medium of the marked cells, if they have a single one. Collective."""
        epsilon, nu = (
            model.grid.comm.allreduce(each[marks, 0, 0, 0].min(initial=np.inf), op=min)
            for each in (model.operator.permittivity, model.operator.reluctivity)
        )
        return cls(float(epsilon), float(1 / nu))

    @property
    def slowness(self) -> float:
        """One over the speed of light."""
        return float(np.sqrt(self.permittivity * self.permeability))

    @property
    def impedance(self) -> float:
        """E over H in a plane wave."""
        return float(np.sqrt(self.permeability / self.permittivity))

    def differs_electrically(self, model: Model) -> Array:
        """Return whether each cell has another permittivity, a conductivity or a pole."""
        is_other = _differs(model.operator.permittivity, self.permittivity)
        return is_other | model.lossy | model.regions.dispersive

    def differs_magnetically(self, model: Model) -> Array:
        """Return whether each cell has another permeability."""
        return _differs(model.operator.reluctivity, 1 / self.permeability)

    def differs(self, model: Model) -> Array:
        """Return whether each cell has another medium."""
        return self.differs_electrically(model) | self.differs_magnetically(model)


def _differs(tensors: Array, value: float) -> Array:
    """Return whether any of each cell's tensors is not this multiple of the identity."""
    return (np.abs(tensors - value * np.eye(3)) > 1e-9 * value).any(axis=(1, 2, 3))
