"""The discretisations, each behind the protocol `Formulation`."""

from ..solving.formulation import Formulation
from .dsp import DualScalarPotential
from .mh import MixedHybrid
from .revolved_flux import RevolvedMixedHybrid, RevolvedMixedHybrid2
from .second_order_flux import DualScalarPotential2, MixedHybrid2
from .sp import ScalarPotential, ScalarPotential2
from .vector_potential import DualVectorPotential, VectorPotential

_BY_DEGREE: dict[int, list[type[Formulation]]] = {
    1: [DualScalarPotential, MixedHybrid, ScalarPotential, VectorPotential, DualVectorPotential],
    2: [DualScalarPotential2, MixedHybrid2, ScalarPotential2],
}

#: By degree and by name.
FORMULATIONS = {degree: {each.name: each for each in kinds} for degree, kinds in _BY_DEGREE.items()}

#: What takes their places in a body of revolution. BDM 2 has no lumping rule.
REVOLVED: dict[type[Formulation], type[Formulation]] = {
    MixedHybrid: RevolvedMixedHybrid,
    MixedHybrid2: RevolvedMixedHybrid2,
    DualScalarPotential2: RevolvedMixedHybrid2,
}
