"""The magnetic flux in each cell, and Faraday's law."""

import copy

import numpy as np

from ..._types import Array
from ...elements.catalogue import Element, forms
from ...elements.simplex import Simplex
from ...grid.dual import cell_dual_vectors
from ...grid.geometry import congruence
from ...grid.local import LocalGrid
from ...grid.spaces import Unknowns
from ...mass.primal import divergence_weights
from . import kernels


def magnetic_form(cell: Simplex) -> Element:
    """RT 1, or DG0 on triangles."""
    return forms(cell)[2]


class Magnetic:
    """B through the faces of each cell: the four of a tetrahedron, or a triangle itself.

    The divergence of B never changes and exerts no force. The rest is constant in a cell, and
    is fixed by the fluxes ``q`` through the last faces. The state is ``w = U q``, where ``U^T U``
    is their mass, so that the energy is ``|w|^2 / 2``.

    Attributes:
        form: RT 1, or DG0 on triangles.
        width: How many numbers a cell's state has.
    """

    def __init__(self, grid: LocalGrid, edges: Unknowns, reluctivity: Array) -> None:
        self._grid, self._reluctivity = grid, reluctivity
        self._cell_edges = edges.numbering.of_cells.view(np.uint32)
        self.form, curl = magnetic_form(grid.cell), edges.form.derivative
        self.width = int(np.linalg.matrix_rank(curl))
        self._curl = np.array(curl[-self.width :])
        self._solenoidal = np.rint(curl @ np.linalg.pinv(self._curl))
        self._divergence = self.form.derivative[0] if self.form.is_flux else np.zeros(1)
        # Only the consistent term of the mass acts on a constant field.
        dual = self._solenoidal.T @ cell_dual_vectors(grid, self.form)
        masses = congruence(dual, reluctivity, 1 / grid.volumes)
        self._cholesky = np.linalg.cholesky(masses).transpose(0, 2, 1)
        self._factors = np.array(self._cholesky[:, *np.triu_indices(self.width)], order="C")

    def faraday(self, step: float, e: Array, w: Array, circulations: Array) -> None:
        """Advance the state in place, and overwrite its dual circulations."""
        circulations.fill(0)
        self.add_circulations(step, e, w, circulations)

    def damped_faraday(
        self, losses: Array, step: float, e: Array, w: Array, circulations: Array
    ) -> None:
        """As `faraday`, with the losses of `kernels.damped_faraday`."""
        is_plane = self._grid.cell.dim == 2
        circulations.fill(0)
        (kernels.damped_faraday_on_triangles if is_plane else kernels.damped_faraday)(
            self._cell_edges, self._factors, losses, step, e, w, circulations
        )

    def of(self, cells: Array) -> "Magnetic":
        """What can `add_circulations` of just these cells."""
        part = copy.copy(self)
        part._cell_edges, part._factors = self._cell_edges[cells], self._factors[cells]
        return part

    def add_circulations(self, step: float, e: Array, w: Array, circulations: Array) -> None:
        """As `faraday`, but it adds to them."""
        if self._grid.cell.dim == 3:
            kernels.faraday_on_tetrahedra(self._cell_edges, self._factors, step, e, w, circulations)
        else:
            curl = tuple(map(tuple, self._curl))
            kernels.faraday(curl, self._cell_edges, self._factors, step, e, w, circulations)

    def add_stiffness_abreast(self, e: Array, result: Array) -> None:
        """Add ``U^T U e`` for four columns, on tetrahedra."""
        kernels.add_stiffness_abreast(self._cell_edges, self._factors, e, result)

    def factors(self, cells: Array) -> Array:
        """From the circulations of some cells to their states."""
        return self._cholesky[cells] @ self._curl

    def advanced(self, step: float, e: Array, w: Array) -> Array:
        """The state a while later."""
        later = w.copy()
        self.faraday(step, e, later, np.empty_like(e))
        return later

    def split(self, fluxes: Array) -> tuple[Array, Array, float]:
        """The state, the fluxes that it leaves over, and their energy in the owned cells."""
        divergence = fluxes @ self._divergence
        static = np.outer(divergence, self._divergence / len(self._divergence))
        w = np.einsum("cij,cj->ci", self._cholesky, (fluxes - static)[:, -self.width :], order="C")
        energies = divergence**2 * divergence_weights(self._grid, self._reluctivity) / 2
        return w, static, float(energies[: self._grid.num_cells].sum())

    def fluxes(self, w: Array, static: Array) -> Array:
        """Through the faces of each cell."""
        return kernels.face_fluxes(tuple(map(tuple, self._solenoidal)), self._factors, w, static)

    def measures(self) -> Array | float:
        """The flux of a unit field in DOLFINx's space, which for DG0 differs from cell to cell."""
        return 1.0 if self.form.is_flux else self._grid.signed_volumes[:, None]
