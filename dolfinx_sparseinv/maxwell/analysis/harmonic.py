"""A model at one complex frequency: ``T(p) e = (K + p^2 M + p sum(Y(p) Q)) e``.

Fields vary as ``exp(p t)``. A *vector* has an entry for each free block dof that a rank counts,
since ``M`` and each ``Q`` are block diagonal in those. Arrays of vectors have them as rows.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..._collective import global_sum
from ..._types import Array
from ...linalg import dense
from ...linalg.matrices import PETScStack, apply, from_blocks, scale
from ...mass import products
from ...mass.block_sum import BlockSum
from ..operator import MaxwellOperator
from ..operator.curl_kernels import reference_curl
from ..operator.points import Points
from ..stepping.auxiliary_current import Admittance
from ..stepping.conduction import split_conductivity


def each_part(action: Callable[[Array], Array], vectors: Array) -> Array:
    """Return a real linear action on each of some rows, which may be complex."""
    if np.iscomplexobj(vectors):
        return each_part(action, vectors.real) + 1j * each_part(action, vectors.imag)
    return np.array([action(np.ascontiguousarray(row)) for row in vectors])


class Matrix(NamedTuple):
    """A symmetric matrix, as its real and its imaginary part."""

    real: PETSc.Mat
    imaginary: PETSc.Mat | None = None

    def times(self, vectors: Array) -> Array:
        """Return its product with each row. Collective."""
        products = each_part(lambda x: apply(self.real, x), vectors)
        if (imaginary := self.imaginary) is None:
            return products
        return products + 1j * each_part(lambda x: apply(imaginary, x), vectors)


class Current(NamedTuple):
    """One ``Y(p) Q``, and the name of its part."""

    name: str
    admittance: Admittance
    matrix: Matrix


class FreeDofs:
    """Assembles matrices on the free block dofs. Its methods are collective.

    Args:
        operator: The discretisation.
        keep: Takes the matrices.

    Attributes:
        dofs: The block dof of each entry of a vector.
    """

    #: How many real fields a vector interleaves.
    fields = 1

    #: Below this wavenumber, the periodic sides let no wave be.
    least_wavenumber = np.inf

    def __init__(self, operator: MaxwellOperator, keep: PETScStack) -> None:
        self.operator, self._keep, self.comm = operator, keep, operator.grid.comm
        self.dofs = np.flatnonzero(operator.counted & ~operator.fixed)
        self._rows = np.full(len(operator.fixed), -1)
        self._rows[self.dofs] = np.arange(size := len(self.dofs))
        self._columns = np.where(self._rows < 0, -1, self._rows + self.comm.scan(size) - size)
        unknowns = operator.halo.global_indices()[operator.unknown_of_dof[self.dofs], None]
        shape, rows = (size, operator.halo.num_owned), np.arange(size)[:, None]
        phases = np.conj(self._phases_of_dofs())
        self._spread = keep(self._matrix(shape, rows, unknowns, 1.0, phases))

        layout = operator.blocks.layout
        storage = operator.blocks.dense_copy(layout.sizes > 0)
        dense.invert(layout.offsets, operator.fixed, 0.0, layout.sizes > 0, *storage)
        self._blocks = BlockSum(layout, np.zeros((0, products.WIDTH)), storage)

    def _matrix(
        self, shape: tuple[int, int], rows: Array, columns: Array, blocks: Any, phases: Any = 1.0
    ) -> PETSc.Mat:
        """Return `from_blocks`. Only a Bloch wave has phases on the columns."""
        return from_blocks(self.comm, shape, rows, columns, blocks)

    def _phases_of_cells(self, cells: Array) -> Any:
        """Return the factor from its unknown to each function of some cells."""
        return 1.0

    def _phases_of_dofs(self) -> Any:
        """Return the factor with which each free dof adds to its unknown."""
        return 1.0

    def _apart(self, vectors: Array) -> Array:
        """Return a row for each field of each vector."""
        count, length = len(vectors), vectors.shape[1] // self.fields
        rows = vectors.reshape(count, length, self.fields).swapaxes(1, 2)
        return rows.reshape(count * self.fields, length)

    @cached_property
    def mass(self) -> Matrix:
        """``M``, the inverse of the operator's blocks."""
        rows, columns = (each[:, None] for each in self._blocks.layout.pairs())
        return Matrix(self._assemble(rows, columns, self._blocks.dense[:, None, None]))

    def mass_times(self, vectors: Array) -> Array:
        """Return ``M`` times each row, without assembling it."""
        rows = each_part(self._blocks.apply, self.everywhere(vectors))[:, self.dofs]
        return (
            rows.reshape(len(vectors), self.fields, len(self.dofs))
            .swapaxes(1, 2)
            .reshape(vectors.shape)
        )

    def _split(self, tensors: Array) -> tuple[Array, Points, Array]:
        """Return the multiple of ``M`` that tensors in all cells are in each dof, and the rest."""
        layout = self.operator.blocks.layout
        unaltered = np.zeros(len(layout.sizes), dtype=bool)
        rates, points, rest = split_conductivity(self.operator, tensors, unaltered)
        return rates[layout.block_of_dof[self.dofs]].repeat(self.fields), points, rest

    def volume_mass_times(self, tensors: Array, vectors: Array) -> Array:
        """Return the mass of tensors in all cells times each row, without assembling it."""
        rates, points, rest = self._split(tensors)
        return rates * self.mass_times(vectors) + self.at_points(points, rest).times(vectors)

    def _assemble(self, rows: Array, columns: Array, blocks: Array) -> PETSc.Mat:
        shape = len(self.dofs), len(self.dofs)
        return self._keep(self._matrix(shape, self._rows[rows], self._columns[columns], blocks))

    def at_points(self, points: Points, tensors: Array) -> Matrix:
        """Return the lumped mass of some tensors."""
        masses = points.masses(tensors)
        parts = (masses.real, masses.imag) if np.iscomplexobj(tensors) else (masses,)
        return Matrix(*(self._assemble(points.dofs, points.dofs, each) for each in parts))

    def _on_unknowns(self, cells: Array, rows: Array) -> PETSc.Mat:
        """Return rows on the functions of some owned cells as a matrix. The caller destroys it."""
        operator, numbers = self.operator, np.arange(rows[..., 0].size).reshape(rows.shape[:2])
        shape, columns = (numbers.size, operator.halo.num_owned), operator.global_unknowns(cells)
        return self._matrix(shape, numbers, columns, rows, self._phases_of_cells(cells))

    def _on_cells(self, cells: Array, rows: Array, keep: PETScStack) -> PETSc.Mat:
        """Return `_on_unknowns` as a matrix on the free dofs."""
        on_unknowns = keep(self._on_unknowns(cells, rows))
        return keep(on_unknowns.matMult(keep(self._spread.transpose(PETSc.Mat()))))

    def stiffness(self) -> Matrix:
        """Assemble ``K``."""
        cells = np.arange(self.operator.grid.num_cells)
        with PETScStack() as keep:
            factor = self._on_cells(cells, self.operator.stiffness.factors(cells), keep)
            return Matrix(self._copied(keep(factor.transposeMatMult(factor))))

    def _copied(self, product: PETSc.Mat) -> PETSc.Mat:
        """Return a product of matrices without the references to its factors."""
        return self._keep(product.duplicate(copy=True))

    def on_curls(self, points: Points, tensors: Array) -> Matrix:
        """Return the stiffness of complex reluctivities at some of the `CurlCurl.flux_points`."""
        operator, curl = self.operator, reference_curl(self.operator.element)
        is_owned = points.cells < operator.grid.num_cells
        points, tensors = points.take(is_owned), tensors[is_owned]
        cells, shape = points.cells[:: len(curl)], (-1, len(curl) * curl.shape[1], curl.shape[2])
        curls = curl[points.numbers]
        fields = (points.masses(tensors) @ curls).reshape(shape)
        with PETScStack() as keep:
            left = self._on_cells(cells, curls.reshape(shape), keep)
            rights = (self._on_cells(cells, each, keep) for each in (fields.real, fields.imag))
            return Matrix(*(self._copied(keep(left.transposeMatMult(each))) for each in rights))

    def unknowns(self, vectors: Array) -> Array:
        """Return the owned unknowns of E for each vector."""
        return each_part(lambda x: apply(self._spread, x, transpose=True), vectors)

    def stiffness_times(self, unknowns: Array) -> Array:
        """Return ``K`` times each row of owned unknowns."""
        return each_part(self.operator.apply_stiffness, unknowns)

    def forces(self, vectors: Array) -> Array:
        """Return ``K`` times each vector in all block dofs, with a row for each of its fields."""
        forces = self._apart(self.stiffness_times(self.unknowns(vectors)))
        return each_part(self.operator.halo.extend, forces)[:, self.operator.unknown_of_dof]

    def everywhere(self, vectors: Array) -> Array:
        """Return each field of some vectors in all block dofs, with zeros where they have none."""
        values = np.zeros((len(vectors) * self.fields, len(self._rows)), dtype=vectors.dtype)
        values[:, self.dofs] = self._apart(vectors)
        return values

    def function(self, vector: Array, name: str, *, may_be_real: bool) -> fem.Function:
        """Return a field that is as nearly real as can be, with a sign that no ranks change."""
        operator, e = self.operator, self.unknowns(vector[None])[0]
        e = e * np.exp(-0.5j * np.angle(global_sum(self.comm, e @ e)))
        e = e * operator.orientation(e.real[:, None])
        real = operator.function(np.array(e.real), name)
        sizes = global_sum(self.comm, np.array([e.real @ e.real, e.imag @ e.imag]))
        if may_be_real and sizes[1] < 0.01 * sizes[0]:
            return real
        u = fem.Function(operator.V, name=name, dtype=np.result_type(real.x.array, np.complex64))
        u.x.array[:] = real.x.array + 1j * operator.function(np.array(e.imag), name).x.array
        return u

    def in_volume(self, tensors: Array) -> Matrix:
        """Assemble the mass of tensors in all cells."""
        rates, points, rest = self._split(tensors)
        matrix = scale(self._keep(self.mass.real.duplicate(copy=True)), rows=rates)
        matrix.axpy(1.0, self.at_points(points, rest).real)
        return Matrix(matrix)
