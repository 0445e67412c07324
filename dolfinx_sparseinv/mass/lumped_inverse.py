"""The exact inverse of a lumped mass, in the unknowns of DOLFINx's space."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._collective import global_any
from .._types import Array, Field
from ..elements.catalogue import Element
from ..elements.nodal import nodal_basis
from ..grid.local import LocalGrid
from ..grid.spaces import check_conforming, constrained_indices
from ..grid.transfer import Transfer
from ..linalg.matrices import PETScStack, diagonal, from_rows
from ..linalg.shell import symmetric_operator
from .coefficients import point_tensors, scalar_part, tensors_at
from .lumped import Lumping
from .sampling import ascending, inset


def _tensors(grid: LocalGrid, V: fem.FunctionSpace, element: Element, coefficient: Field) -> Array:
    """The coefficient at the lumping points, as it acts on the space's components."""
    points, width = element.points, V.dofmap.index_map_bs
    if not isinstance(coefficient, ufl.core.expr.Expr):
        points = inset(grid, points, 1e-12)
    if not element.is_scalar:
        return tensors_at(grid, coefficient, points)
    tensors = ascending(grid, point_tensors(grid, coefficient, points), points)
    tensors = grid.cells.extend(np.broadcast_to(tensors, (grid.num_cells, *tensors.shape[1:])))
    if V.ufl_element().reference_value_shape == (V.mesh.geometry.dim,):
        return tensors[..., :width, :width]
    scalars = scalar_part(grid, tensors, f"the coefficient of this {element.name} space")
    return scalars[..., None, None] * np.eye(width)


def _with_components(table: Array, width: int) -> Array:
    return (table[..., None] * width + np.arange(width)).reshape(len(table), table.shape[1] * width)


class LumpedInverse:
    """``C B C^T``: the inverted blocks ``B`` of the nodal basis, and its change ``C``.

    Attributes:
        transfer: From the nodal basis to the space.
        tensors: The coefficient at the lumping points.
        lumping: Has the rows of the blocks.
        blocks: ``B``.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        element: Element,
        coefficient: Field,
        bcs: Sequence[fem.DirichletBC] = (),
    ) -> None:
        grid, self._width = LocalGrid(V.mesh, curved=True), V.dofmap.index_map_bs
        check_conforming(grid, element)
        self.transfer = Transfer(grid, V, nodal_basis(element))
        numbering = self.transfer.numbering.times(self._width)
        self._halo = numbering.halo
        self.tensors = _tensors(grid, V, element, coefficient)
        self.lumping = Lumping(grid, element, numbering)
        constrained = self._halo.mark(constrained_indices(V, bcs))
        fixed = constrained.take(self.lumping.layout.entities)
        self.blocks = self.lumping.inverse(self.lumping.masses(self.tensors), fixed, 1.0)
        self._change = self._rows_of_change(constrained)

    def _rows_of_change(self, constrained: Array) -> tuple[Array, Array] | None:
        """Return the owned rows of ``C`` as columns and weights, or None if it is the identity."""
        width, halo = self._width, self._halo
        columns, weights = self.transfer.rows(self.transfer.numbering.of_cells)
        columns = _with_components(columns.T, width).T[: halo.num_owned]
        weights = weights.repeat(width, axis=0)[: halo.num_owned]
        own = np.arange(halo.num_owned)
        fixed, reaches_fixed = constrained[own], constrained[columns]
        if global_any(halo.comm, fixed[:, None] & ~reaches_fixed & (weights != 0)):
            raise ValueError(
                "bcs must constrain all unknowns of an edge, a facet or a cell, or none"
            )
        weights[reaches_fixed] = 0
        columns[fixed, 0], weights[fixed, 0] = own[fixed], 1
        is_plain = weights.shape[1] == 1 and np.all((columns[:, 0] == own) & (weights[:, 0] == 1))
        if not global_any(halo.comm, not is_plain):
            return None
        return np.where(weights != 0, halo.global_indices()[columns], -1), weights

    def assemble(self) -> PETSc.Mat:
        """Return the inverse as an AIJ matrix. The caller destroys it."""
        if self._change is None:
            return self.blocks.assemble()
        with PETScStack() as keep:
            change = keep(from_rows(self._halo.comm, self._halo.num_owned, *self._change))
            product = keep(keep(self.blocks.assemble()).ptap(keep(change.transpose(PETSc.Mat()))))
            return product.duplicate(copy=True)  # a product holds on to its factors

    def operator(self) -> PETSc.Mat:
        """Return the inverse as a matrix-free Mat. The caller destroys it."""
        blocks = self.blocks.operator()
        if self._change is None:
            return blocks
        change = from_rows(self._halo.comm, self._halo.num_owned, *self._change)
        loads, fields = blocks.createVecs()

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            change.multTranspose(x, loads)
            blocks.mult(loads, fields)
            change.mult(fields, y)

        with PETScStack() as keep:
            entries = diagonal(keep(self.assemble()))
        return symmetric_operator(self._halo.comm, action, entries, self.assemble)
