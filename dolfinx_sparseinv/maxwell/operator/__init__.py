"""Maxwell's equations in space: the inverse mass, the curl-curl product, and their points."""

from dolfinx.mesh import Mesh

from ..._collective import choice
from .base import MaxwellOperator
from .first_order import FirstOrderOperator
from .nodal import NodalOperator
from .out_of_plane import FirstOrderOutOfPlane, OutOfPlaneOperator

_OPERATORS: dict[str, dict[int, type[MaxwellOperator]]] = {
    "in-plane": {1: FirstOrderOperator, 2: NodalOperator},
    "out-of-plane": {1: FirstOrderOutOfPlane, 2: OutOfPlaneOperator},
}


def operator_class(mesh: Mesh, degree: int, polarization: str) -> type[MaxwellOperator]:
    """Return the operator of a degree and a polarisation, if the mesh can have that one."""
    kind = _OPERATORS[choice("polarization", polarization, _OPERATORS)][degree]
    if kind.is_out_of_plane and mesh.topology.dim == 3:
        raise ValueError(
            'polarization="out-of-plane" needs a mesh of triangles; tetrahedra carry all of E'
        )
    return kind
