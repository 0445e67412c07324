"""The leapfrog scheme, for every degree and for one field or four side by side."""

from collections.abc import Callable

from ..._simd import LANES, aligned_zeros
from ..._types import Array
from ..operator.curl_curl import Product
from ..operator.inverse_mass import InverseMass


def width_for(num_fields: int) -> int:
    """Return how many fields the kernels step, if from one to four are wanted."""
    if not 1 <= num_fields <= LANES:
        raise ValueError(f"from 1 to {LANES} fields can be stepped side by side, not {num_fields}")
    return 1 if num_fields == 1 else LANES


class Leapfrog:
    """Yee's scheme, with B held as the curl of a vector potential.

    A step is ``d += K a``, ``e = H d``, ``a -= dt^2 e``. So ``a`` is half a step ahead of E, and
    its curl is ``dt`` times what B has gained. Currents act on ``d`` between two steps.

    Args:
        inverse: ``H``, which also says how many fields each vector interleaves.
        dt: The time step.

    Attributes:
        d: The electric flux.
        e: The unknowns of E. Only the owned ones are valid.
        values: E in the block dofs, laid out as ``d``.
        a: The vector potential times ``dt``, ghosts included.
        forces: Each adds its part of ``K a`` to a vector.
        corrections: Each may `add_to_e` at the end of a step.
    """

    def __init__(self, inverse: InverseMass, dt: float) -> None:
        self.inverse, self.dt, self.width = inverse, dt, inverse.width
        self.d = aligned_zeros(inverse.size * self.width)
        self.e, self.a = (aligned_zeros(inverse.halo.size * self.width) for _ in range(2))
        self.values = inverse.dof_vector(self.e)
        self.forces: list[Product] = []
        self.corrections: list[Callable[[], None]] = []

    def start_from_rest(self, d: Array) -> None:
        """Set the flux, of the shape (owned unknowns, width), at a time when B is zero."""
        self.inverse.set_flux(d, self.d)
        self.a.fill(0)
        self.inverse.apply(self.d, self.e, self.values, -(self.dt**2) / 2, self.a)
        self.update_ghosts()

    def advance(self) -> None:
        """Take one step. Collective."""
        forces = self.inverse.force_vector(self.d)
        for add_force in self.forces:
            add_force(self.a, forces)
        self.inverse.apply(self.d, self.e, self.values, -(self.dt**2), self.a)
        for correct in self.corrections:
            correct()
        self.update_ghosts()

    def add_to_e(self, entries: Array, change: Array) -> None:
        """Change distinct entries of the ``e`` of this step, and ``a`` with them."""
        self.e[entries] += change
        self.a[entries] -= self.dt**2 * change

    def update_ghosts(self) -> None:
        """Copy the owned entries of ``a`` to their ghosts. Collective."""
        if self.inverse.halo.comm.size > 1:
            self.inverse.halo.update(self.a.reshape(-1, self.width))
