"""The exact inverse of any element's lumped mass, from its description alone."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._collective import anywhere, sum_by
from .._types import Array, Field
from ..elements.catalogue import Element
from ..elements.nodal import NodalBasis, nodal_basis
from ..grid.neighbours import Halo
from ..grid.spaces import check_conforming, constrained_indices
from ..grid.stars import Numbering, Stars, global_indices
from ..linalg.matrices import Keeper, apply, diagonal, from_rows
from ..linalg.shell import symmetric_operator
from . import dense, products
from .block_sum import BlockSum
from .coefficients import point_tensors, scalar_part
from .slots import Layout

#: How far a callable is read inside a cell, so that at an interface each cell has its own side.
_INSET = 1e-12


def _metrics(stars: Stars, V: fem.FunctionSpace, element: Element, coefficient: Field) -> Array:
    """At the lumping points of each owned cell, the coefficient on reference components."""
    cell, owned, points = stars.cell, slice(stars.num_cells), element.points
    if not isinstance(coefficient, ufl.core.expr.Expr):
        points = points + _INSET * (cell.centroid - points)
    tensors = point_tensors(stars, coefficient, points)
    if element.dim < cell.dim and tensors.shape[1] > 1:
        tensors = tensors[np.arange(stars.num_cells)[:, None], stars.order]
    if not element.is_scalar:
        if element.is_flux:
            corners = stars.x[stars.vertices.of_cells[owned]]
            determinants = stars.signed_volumes[owned, None, None] / cell.volume
            maps = (corners[:, 1:] - corners[:, :1]) / determinants
        else:
            maps = stars.gradients()[owned, 1:]
        tensors = maps[:, None] @ tensors @ maps[:, None].transpose(0, 1, 3, 2)
    elif V.ufl_element().reference_value_shape == (width := V.mesh.geometry.dim,):
        tensors = tensors[..., :width, :width]
    else:
        scalars = scalar_part(stars, tensors, f"the coefficient of this {element.name} space")
        tensors = scalars[..., None, None] * np.eye(V.dofmap.index_map_bs)
    return tensors * stars.volumes[owned, None, None, None]


def _numbering(
    stars: Stars, V: fem.FunctionSpace, element: Element, basis: NodalBasis
) -> Numbering:
    """The space's unknowns, components counted, in the order of the nodal functions."""
    width, index_map = V.dofmap.index_map_bs, V.dofmap.index_map
    tables = [stars.ascending(element.dim, V.dofmap.list[:, each]) for each in basis.dofs.T]
    table = global_indices(index_map)[np.stack(tables, axis=2)][..., None] * width + np.arange(
        width
    )
    cells = stars.cells
    if basis.blocks is None:  # no cell needs another
        cells = Halo(stars.comm, stars.num_cells, np.empty(0, dtype=np.int64))
    table = table.reshape(stars.num_cells, basis.dofs.size * width)
    return Numbering(cells, element.dim, index_map.size_local * width, table)


def _mass_blocks(
    layout: Layout, element: Element, values: Array, groups: Array, metrics: Array
) -> tuple[Array, Array]:
    """The dense storage of the lumped mass. Each row of ``groups`` lists one block's functions."""
    starts, entries = layout.dense_storage(layout.sizes > 0)
    for functions in groups:
        slots = layout.slot_of[layout.numbering.of_cells[:, functions], 0]
        here, own = slots[:, 0] >= 0, values[:, functions]
        reference = np.einsum("q,qia,qjb->qabij", element.weights, own, own)
        reference = reference if metrics.shape[1] > 1 else reference.sum(axis=0, keepdims=True)
        shares = np.tensordot(metrics[here], reference, axes=3)
        shares = (shares + shares.transpose(0, 2, 1)) / 2
        entries += sum_by(layout.dense_places(starts, slots[here]), shares, len(entries))
    return starts, entries


class LumpedInverse:
    """``C B C^T``: the inverted blocks ``B`` of the nodal basis, and its change ``C``."""

    def __init__(
        self,
        stars: Stars,
        V: fem.FunctionSpace,
        element: Element,
        coefficient: Field,
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        check_conforming(stars, element)
        basis, width = nodal_basis(element, V.ufl_element().basix_element), V.dofmap.index_map_bs
        self._numbering = numbering = _numbering(stars, V, element, basis)
        metrics = numbering.cells.extend(_metrics(stars, V, element, coefficient))
        blocks_of = np.empty((numbering.size, 1), dtype=np.int32)
        if basis.blocks is None:
            groups, complete = (
                np.arange(basis.dofs.size * width)[None],
                np.ones(stars.num_cells, bool),
            )
            blocks_of[numbering.of_cells, 0] = np.arange(stars.num_cells)[:, None]
        else:
            vertices, complete = basis.blocks.repeat(width), stars.complete
            groups = np.argsort(vertices, kind="stable").reshape(stars.cell.size, -1)
            blocks_of[numbering.of_cells, 0] = stars.vertices.of_cells[:, vertices]
        layout = Layout(numbering, blocks_of, complete)
        values = np.kron(basis.values, np.eye(width))
        _, entries = storage = _mass_blocks(layout, element, values, groups, metrics)

        self._constrained = numbering.halo.mark(constrained_indices(V, bcs))
        fixed = self._constrained.take(layout.entities)
        dense.sweep(layout.offsets, ~fixed, complete, *storage)
        entries *= -1
        dense.clear_slots(layout.offsets, fixed, 1.0, *storage)
        self._blocks = BlockSum(layout, np.zeros((0, products.WIDTH)), storage)
        self._change = None if element.is_scalar else basis.change

    def _change_matrix(self, change: Array) -> PETSc.Mat:
        """The change on each entity, or the identity on a constrained one."""
        numbering, halo = self._numbering, self._numbering.halo
        entities = numbering.of_cells.reshape(-1, len(change))
        fixed = self._constrained[entities]
        if anywhere(halo.comm, fixed != fixed[:, :1]):
            raise ValueError("bcs must constrain all unknowns of an edge or a facet, or none")
        columns, values = (
            np.empty((halo.size, len(change)), np.int64),
            np.empty((halo.size, len(change))),
        )
        columns[entities] = halo.global_indices()[entities][:, None]
        values[entities] = np.where(fixed[:, :, None], np.eye(len(change)), change)
        owned = slice(halo.num_owned)
        return from_rows(halo.comm, halo.num_owned, columns[owned], values[owned])

    def assemble(self) -> PETSc.Mat:
        """As an AIJ matrix."""
        if self._change is None:
            return self._blocks.assemble()
        with Keeper() as keep:
            transposed = keep(keep(self._change_matrix(self._change)).transpose(PETSc.Mat()))
            product = keep(keep(self._blocks.assemble()).ptap(transposed))
            return product.duplicate(copy=True)  # a product holds on to its factors

    def operator(self) -> PETSc.Mat:
        """As a matrix-free Mat."""
        if self._change is None:
            return self._blocks.operator()
        change, blocks = self._change_matrix(self._change), self._blocks.operator()
        loads, fields = blocks.createVecs()

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            change.multTranspose(x, loads)
            blocks.mult(loads, fields)
            change.mult(fields, y)

        # An entity's nodal unknowns are in different blocks, so only their diagonal counts.
        with Keeper() as keep:
            entries = apply(keep(self._change_matrix(self._change**2)), diagonal(blocks))
        return symmetric_operator(self._numbering.halo.comm, action, entries, self.assemble)
