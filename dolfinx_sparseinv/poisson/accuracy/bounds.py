"""A lower and an upper bound on a conductance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._collective import anywhere
from ..._types import Array
from ...linalg.matrices import Keeper
from ..electrodes.junctions import Junctions
from ..electrodes.patches import Patches
from ..formulations.mh import MixedHybrid
from ..formulations.sp import ScalarPotential
from ..solving.driver import Driver, Settings


class Bounds(NamedTuple):
    """A lower and an upper bound."""

    lower: float
    upper: float


def conductance_bounds(
    patches: Patches, labels: Sequence[int], conductivity: Array, settings: Settings
) -> Bounds:
    """Between some `Potential` boundaries and all the others."""
    live = np.isin(patches.label, labels)
    if not anywhere(patches.stars.comm, patches.potential & ~live):
        raise ValueError("bounds need two terminals, and there is no other Potential boundary")
    if shorts := Junctions(patches).shorts(1.0 * live[:, None]):
        raise ValueError(f"the electrodes {shorts}, so the conductance has no sure bounds")
    powers = []
    for kind in (MixedHybrid, ScalarPotential):
        with Keeper() as keep:
            driver = keep(Driver(patches, conductivity, settings._replace(formulation=kind)))
            powers.append(driver.drive(*labels).power)
    return Bounds(*powers)
