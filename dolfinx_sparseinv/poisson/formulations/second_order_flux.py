"""RT 2 x DG 1, with its mass integrated exactly or lumped."""

from functools import cache
from typing import ClassVar, NamedTuple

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
from ..stiffness.matrix import hat_stiffness
from .mh import MixedHybrid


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


class MixedHybrid2(MixedHybrid):
    """RT 2 x DG 1, hybridised with a linear potential on each face."""

    degrees = (1, 1)

    #: That of the rule for the mass; None for the lumping rule.
    _rule: ClassVar[int | None] = 4

    def _condensed(self) -> Array:
        (loops, sources), count = _split(self.grid.cell), self.grid.cells.size
        matrices = np.empty((count, len(loops) + 1, len(loops) + 1))
        self._shares = shares = np.empty((count, len(sources), len(loops) + 1))
        self._own = np.empty((count, len(sources), len(sources)))
        for chunk in cell_quadratures(self.grid, self.samples, self._rule, is_flux=True):
            matrices[chunk.cells, 1:, 1:] = inner = invert_each(chunk.gram(loops, loops))
            shares[chunk.cells, :, 1:] = (coupling := chunk.gram(sources, loops)) @ inner
            remainder = shares[chunk.cells, :, 1:] @ coupling.transpose(0, 2, 1)
            self._own[chunk.cells] = chunk.gram(sources, sources) - remainder
        matrices[:, 0, 1:] = matrices[:, 1:, 0] = -np.einsum("cij->ci", matrices[:, 1:, 1:])
        matrices[:, 0, 0] = -matrices[:, 0, 1:].sum(axis=1)
        shares[..., 0] = 1 - shares[..., 1:].sum(axis=2)
        return matrices

    def _hat_stiffness(self) -> Array:
        return hat_stiffness(self.grid, self.conductivity)

    def _flux(self, outflow: Array, net: Array) -> fem.Function:
        grid = self.grid
        broken = self.boundary.has_sheets or not grid.plane.is_oriented
        V = shared_space(grid.mesh, "RT", 2, broken=broken)
        signs = np.sign(grid.signed_volumes)
        if not grid.plane.is_oriented:  # DOLFINx takes each cell's own turn for positive
            signs = parity(grid.cell.orders)[grid.orders]
        coefficients = np.hstack([outflow, net[:, 1:]]) * signs[:, None]
        return Transfer(grid, V, outflow_basis(grid.cell, 2)).function(coefficients, "flux")


class DualScalarPotential2(MixedHybrid2):
    """The solution of ``D H D^T u = f``, with ``H`` the inverse of the lumped mass.

    It is found from the potentials of the faces. Their matrix is far sparser than that one, and
    it takes a contact resistance without lumping it, which would cost an order.
    """

    name = "dsp"
    _rule = None
