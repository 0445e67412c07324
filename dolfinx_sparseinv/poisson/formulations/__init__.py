"""The discretisations, each behind the protocol `Formulation`."""

from ..solving.protocol import Formulation
from .dsp import DualScalarPotential
from .mh import MixedHybrid
from .sp import ScalarPotential
from .vector_potential import DualVectorPotential, VectorPotential

FORMULATIONS: dict[str, type[Formulation]] = {
    kind.name: kind
    for kind in (
        DualScalarPotential,
        MixedHybrid,
        ScalarPotential,
        VectorPotential,
        DualVectorPotential,
    )
}
