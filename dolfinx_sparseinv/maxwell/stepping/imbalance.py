"""What E's unknowns do not tell of a run at degree 1.

An edge's unknown is the sum of a dof at each end. Without losses both have the same flux, which
the unknowns then fix. A current acts at the lumping points, and leaves the two ends with different
fluxes. That difference holds energy, so it must outlast an update or a small change of E.
"""

import numpy as np

from ..._collective import global_sum
from ..._types import Array
from ..operator import MaxwellOperator

#: A field that is set continues the old one if the cosine between them is at least this.
_ALIKE = 0.87


def _diagonal(operator: MaxwellOperator) -> Array:
    return operator.blocks.packed.diagonal(operator.blocks.by_dof, len(operator.fixed))


def continued_part(operator: MaxwellOperator, old: Array, new: Array) -> float:
    """Return the factor that scales E's old unknowns into the new; 0 if they are replaced."""
    pair = np.array([each[: operator.halo.num_owned] for each in (old, new)])
    (olds, both), (_, news) = global_sum(operator.grid.comm, pair @ pair.T)
    return both / olds if abs(both) > _ALIKE * np.sqrt(olds) * np.sqrt(news) else 0.0


class Imbalance:
    """The part of a flux that adds nothing to E's unknowns. Making it is collective.

    It is kept in E's units and by cells, so that it suits other materials and a moved mesh.

    Args:
        operator: The discretisation.
        flux: That of the lossless permittivity, in the block dofs.
        e: The owned unknowns of its E.
    """

    def __init__(self, operator: MaxwellOperator, flux: Array, e: Array) -> None:
        excess = np.where(operator.fixed, 0.0, flux - operator.apply_mass(e)[0])
        self._at_points = np.append(excess * _diagonal(operator), 0.0)[operator.dofs_at_points()]

    def flux(self, operator: MaxwellOperator) -> Array:
        """Return it as a flux in the block dofs of an operator on the same cells."""
        values = np.zeros(len(operator.fixed) + 1)
        values[operator.dofs_at_points()] = self._at_points
        return values[:-1] / np.where(operator.fixed, np.inf, _diagonal(operator))
