"""The operator on triangles whose E is normal to their plane, and whose B lies in it."""

import numpy as np

from ..._collective import global_any
from ..._types import Array, Field
from ...elements.catalogue import Element, lumped_lagrange
from ...grid.plane import WARP
from ...mass.coefficients import point_tensors, scalar_part
from ...mass.sampling import inset, lumped_values
from .nodal import NodalOperator


class OutOfPlaneOperator(NodalOperator):
    """Lumped Lagrange elements, whose blocks are single numbers. Users' E and J are scalars."""

    is_out_of_plane = True

    def _element(self) -> Element:
        return lumped_lagrange(self.degree)

    @property
    def _normal(self) -> Array:
        return np.array(self.grid.plane.normal)

    def _check_materials(self, permittivity: Field, permeability: Field, sigma: Field) -> None:
        points = inset(self.grid, self.material_points)
        for field, what in ((permittivity, "the permittivity"), (sigma, "the conductivity")):
            if isinstance(field, tuple):
                raise ValueError(f"with E out of the plane, {what} must be a scalar")
            if field is not None:
                tensors = point_tensors(self.grid, field, points, what, semidefinite=True)
                scalar_part(self.grid, tensors, f"with E out of the plane, {what}")

    @property
    def corrected_permittivity(self) -> Array:
        """The permittivity along the normal, on all three axes."""
        along = self.permittivity @ self._normal @ self._normal
        return along[..., None, None] * np.eye(3)

    def sample(self, field: Field, what: str) -> Array:
        """Return a scalar field along the normal, at the lumping points. It may be that vector."""
        values = lumped_values(self.grid, field, self.element.points, what, shapes=[(), (3,)])
        if global_any(self.grid.comm, values.ndim == 3):
            along = self.for_users(values)
            rest = np.abs(values - along[..., None] * self._normal).max(axis=2)
            if global_any(self.grid.comm, rest > WARP * np.abs(along)):
                raise ValueError(f"with E out of the plane, {what} must be normal to that plane")
            values = along
        return values[..., None] * self._normal

    def loads(self, values: Array) -> Array:
        """Return a sampled field's load at each node."""
        return super().loads(self.for_users(values))

    def for_users(self, vectors: Array) -> Array:
        """Return the component along the normal."""
        return vectors @ self._normal


class FirstOrderOutOfPlane(OutOfPlaneOperator):
    """P1, lumped at the vertices."""

    degree = 1
