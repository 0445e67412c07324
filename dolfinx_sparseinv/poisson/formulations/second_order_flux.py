"""RT 2 x DG 1, with its mass integrated exactly or lumped."""

from collections.abc import Iterator
from functools import cache
from math import comb
from typing import ClassVar

import numpy as np
from dolfinx import fem

from ..._types import Array
from ...elements.basis import Basis
from ...elements.moments import outflow_basis
from ...elements.simplex import Simplex
from ...grid.functions import shared_space
from ...grid.geometry import parity
from ...grid.transfer import Transfer
from ...linalg.dense import invert_each
from ..model.quadrature import cell_quadratures
from .mh import MixedHybrid

#: Some cells; the conductance of their loops, the shares of their sources, and `MixedHybrid._own`.
Eliminated = tuple[Array, Array, Array, Array]


def loops_and_sources(num_nodes: int, num_sources: int) -> Array:
    """Return columns of coefficients of an `outflow_basis`, which all leave through its first node.

    The *loops* come first: they enter through each other node, and have no divergence. The rest
    are each fed by one moment of a source.
    """
    identity = np.eye(num_nodes + num_sources - 1)
    first, inner = identity[:, :1], np.pad(identity[:, num_nodes:], [(0, 0), (1, 0)])
    return np.hstack([first - identity[:, 1:num_nodes], first + inner])


def eliminated(masses: Array, num_loops: int) -> tuple[Array, Array, Array]:
    """Return the arrays of `Eliminated`, from the masses of the `loops_and_sources`."""
    loops, sources = slice(num_loops), slice(num_loops, None)
    inner, coupling = invert_each(masses[:, loops, loops]), masses[:, sources, loops]
    shares = coupling @ inner
    return inner, shares, masses[:, sources, sources] - shares @ coupling.swapaxes(1, 2)


@cache
def rt_fluxes(cell: Simplex) -> Basis:
    """Return the `loops_and_sources` of RT 2."""
    return outflow_basis(cell, 2).combined(loops_and_sources(cell.size * cell.dim, cell.size))


class MixedHybrid2(MixedHybrid):
    """RT 2 x DG 1, hybridised with a linear potential on each face."""

    degrees = (1, 1)

    #: That of the rule for the mass; None for the lumping rule.
    _rule: ClassVar[int | None] = 4

    def _eliminated(self) -> Iterator[Eliminated]:
        fluxes, num_loops = rt_fluxes(self.grid.cell), self._shares.shape[2] - 1
        for chunk in cell_quadratures(self.grid, self.samples, self._rule, is_flux=True):
            yield chunk.cells, *eliminated(chunk.gram(fluxes, fluxes), num_loops)

    def _condensed(self) -> Array:
        cell, count = self.grid.cell, self.grid.cells.size
        in_cells, on_facets = self.degrees
        num_nodes = cell.size * comb(on_facets + cell.dim - 1, on_facets)
        num_sources = comb(in_cells + cell.dim, in_cells)
        matrices = np.empty((count, num_nodes, num_nodes))
        self._shares = shares = np.empty((count, num_sources, num_nodes))
        self._own = np.empty((count, num_sources, num_sources))
        for cells, *parts in self._eliminated():
            matrices[cells, 1:, 1:], shares[cells, :, 1:], self._own[cells] = parts
        matrices[:, 0, 1:] = matrices[:, 1:, 0] = -np.einsum("cij->ci", matrices[:, 1:, 1:])
        matrices[:, 0, 0] = -matrices[:, 0, 1:].sum(axis=1)
        shares[..., 0] = 1 - shares[..., 1:].sum(axis=2)
        return matrices

    def _flux(self, outflow: Array, inner: Array) -> fem.Function:
        grid = self.grid
        broken = self.boundary.has_sheets or not grid.plane.is_oriented
        V = shared_space(grid.mesh, "RT", 2, broken=broken)
        signs = np.sign(grid.signed_volumes)
        if not grid.plane.is_oriented:  # DOLFINx takes each cell's own turn for positive
            signs = parity(grid.cell.orders)[grid.orders]
        coefficients = np.hstack([outflow, inner]) * signs[:, None]
        return Transfer(grid, V, outflow_basis(grid.cell, 2)).function(coefficients, "flux")


class DualScalarPotential2(MixedHybrid2):
    """The solution of ``D H D^T u = f``, with ``H`` the inverse of the lumped mass.

    It is found from the potentials of the faces. Their matrix is far sparser than that one, and
    it takes a contact resistance without lumping it, which would cost an order.
    """

    name = "dsp"
    _rule = None
