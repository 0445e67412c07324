"""RT 2 x DG 1, with its mass integrated exactly or lumped."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._types import Array
from ...elements.basis import Basis, mass_of
from ...elements.catalogue import lookup
from ...elements.moments import outflow_basis
from ...elements.simplex import Simplex
from ...linalg.dense import invert_each
from ..loads.excitation import Excitation
from ..model.quadrature import cell_quadratures
from .flux_functions import second_order_flux
from .mh import FaceIterate, MixedHybrid

#: Some cells; the conductance of their loops, the shares of their sources, and `MixedHybrid._own`.
_Eliminated = tuple[Array, Array, Array, Array]


class _Split(NamedTuple):
    """The fluxes of a cell, which all leave through its first node.

    Attributes:
        loops: Those that enter through each other node, with no divergence.
        sources: Those that each moment of a source feeds.
    """

    loops: Basis
    sources: Basis


@cache
def _split(cell: Simplex) -> _Split:
    basis, count = outflow_basis(cell, 2), cell.size * cell.dim
    identity = np.eye(len(basis))
    first, inner = identity[:, :1], np.pad(identity[:, count:], [(0, 0), (1, 0)])
    return _Split(basis.combined(first - identity[:, 1:count]), basis.combined(first + inner))


@cache
def _dual_split(cell: Simplex) -> _Split:
    """Return the fields that are dual to the `_split` under the lumping rule."""
    element, (loops, sources) = lookup(cell, "RT", 2), _split(cell)
    values = np.hstack([loops.values(element.points), sources.values(element.points)])
    weighted = values * (element.weights * cell.volume)[:, None, None]
    duals = np.linalg.inv(weighted.swapaxes(0, 1).reshape(values.shape[1], -1))
    duals = duals.reshape(len(values), cell.dim, -1).swapaxes(1, 2)
    parts = np.split(duals, [len(loops)], axis=1)
    return _Split(*(Basis.through(cell, 2, element.points, part) for part in parts))


class MixedHybrid2(MixedHybrid):
    """RT 2 x DG 1, hybridised with a linear potential on each face."""

    degrees = (1, 1)

    def _eliminated(self) -> Iterator[_Eliminated]:
        loops, sources = _split(self.grid.cell)
        for chunk in cell_quadratures(self.grid, self.samples, 4, is_flux=True):
            inner, coupling = invert_each(chunk.gram(loops, loops)), chunk.gram(sources, loops)
            shares = coupling @ inner
            own = chunk.gram(sources, sources) - shares @ coupling.swapaxes(1, 2)
            yield chunk.cells, inner, shares, own

    def _condensed(self) -> Array:
        (loops, sources), count = _split(self.grid.cell), self.grid.cells.size
        matrices = np.empty((count, len(loops) + 1, len(loops) + 1))
        self._shares = shares = np.empty((count, len(sources), len(loops) + 1))
        self._own = np.empty((count, len(sources), len(sources)))
        for cells, *parts in self._eliminated():
            matrices[cells, 1:, 1:], shares[cells, :, 1:], self._own[cells] = parts
        matrices[:, 0, 1:] = matrices[:, 1:, 0] = -np.einsum("cij->ci", matrices[:, 1:, 1:])
        matrices[:, 0, 0] = -matrices[:, 0, 1:].sum(axis=1)
        shares[..., 0] = 1 - shares[..., 1:].sum(axis=2)
        return matrices

    def _flux(self, outflow: Array, net: Array) -> fem.Function:
        return second_order_flux(self.boundary, np.hstack([outflow, net[:, 1:]]))


class DualScalarPotential2(MixedHybrid2):
    """The solution of ``D H D^T u = f``, with ``H`` the inverse of the lumped mass.

    It is found from the potentials of the faces. Their matrix is far sparser than that one, and
    it takes a contact resistance without lumping it, which would cost an order.

    In a body of revolution ``H`` is zero on the axis, and so is the flux, as a bound needs.
    """

    name = "dsp"

    def _eliminated(self) -> Iterator[_Eliminated]:
        loops, sources = _dual_split(self.grid.cell)
        for chunk in cell_quadratures(self.grid, self.samples, None, is_flux=False):
            own, coupling = invert_each(chunk.gram(sources, sources)), chunk.gram(sources, loops)
            shares = -own @ coupling
            inner = chunk.gram(loops, loops) + coupling.swapaxes(1, 2) @ shares
            yield chunk.cells, (inner + inner.swapaxes(1, 2)) / 2, shares, own

    def start(self, excitation: Excitation) -> FaceIterate:
        """Return the iterate that is zero on every free face."""
        if self.grid.revolution:  # a given flux must vanish on the axis too
            boundary = self.boundary
            hats = boundary.circumferences(np.eye(2))[:, None] * mass_of(boundary.simplex, 1)
            densities = excitation.fitted * (boundary.sizes * boundary.flux)[:, None]
            lacking = excitation.inflow - np.einsum("sij,sj->s", hats, densities)
            densities += (lacking / hats.sum(axis=(1, 2)))[:, None]
            excitation.nodal_inflow = np.einsum("sij,sj->si", hats, densities)
        return super().start(excitation)
