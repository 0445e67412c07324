"""Whether a run can give results at some frequencies."""

import numpy as np

from ..._collective import warn
from ..._types import Array
from ..operator.wavelengths import check_frequency
from ..simulation import Simulation


def check_band(simulation: Simulation, frequencies: Array) -> None:
    """Refuse or point out frequencies that the mesh, the layer or a fitted loss does not cover."""
    check_frequency(simulation.model.operator, frequencies.max())
    for name, part in simulation.model.parts.items():
        low, high = getattr(part, "band", None) or (0, np.inf)
        if len(beyond := frequencies[(frequencies < 0.99 * low) | (frequencies > 1.01 * high)]):
            warn(f"{name} holds from {low:g} to {high:g}, and not at the frequency {beyond[0]:g}")
    if frequencies.min() < (lowest := simulation.field.lowest_frequency):
        warn(
            f"the absorbing layer is thin for frequencies below {lowest:.3g}, such as "
            f"{frequencies.min():g}. It still absorbs a wave that meets it head on in one lossless "
            "medium, but radiation and the waves on layered or lossy lines return; make it deeper"
        )
