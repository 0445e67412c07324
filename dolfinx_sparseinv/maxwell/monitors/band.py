"""Whether a run can give results at some frequencies."""

from ..._collective import warn
from ..._types import Array
from ..operator.wavelengths import check_frequency
from ..simulation import Simulation


def check_band(simulation: Simulation, frequencies: Array) -> None:
    """Refuse or point out frequencies too high for the mesh, or too low for the layer."""
    check_frequency(simulation.model.operator, frequencies.max())
    if frequencies.min() < (lowest := simulation.field.lowest_frequency):
        warn(
            f"the absorbing layer is thin for frequencies below {lowest:.3g}, such as "
            f"{frequencies.min():g}. It still absorbs a wave that meets it head on in one lossless "
            "medium, but radiation and the waves on layered or lossy lines return; make it deeper"
        )
