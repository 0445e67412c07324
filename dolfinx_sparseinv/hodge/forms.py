"""The de Rham complex around one of DOLFINx's spaces, with its inner products."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._collective import global_any, sum_by
from .._types import Array, Field
from ..elements.catalogue import forms
from ..grid.facets import mark_optional_facets
from ..grid.local import LocalGrid
from ..grid.spaces import Unknowns, form_of, form_space
from ..linalg.matrices import PETScStack, from_cells, from_rows, scale
from ..mass.blocks import Conditions, Method, VertexBlocks
from ..mass.coefficients import cell_tensors, scalar_part
from ..mass.layout import VertexLayout
from ..mass.primal import cell_masses
from .chain import Chain


class Forms:
    """Operators in geometric units, numbered as ``V`` and, if asked, one neighbour number them.

    Args:
        V: P1, N1curl 1, RT 1 or DG0.
        essential: False, True for the whole boundary, or boundary facets.
        neighbour: +1 or -1 to number the next or the previous space as DOLFINx does.

    Attributes:
        degree: That of ``V`` as a form.
        top: That of DG0.
    """

    def __init__(self, V: fem.FunctionSpace, essential: Any, neighbour: int = 0) -> None:
        form = form_of(V)
        self.degree, self.top = form.dim, form.cell.dim
        # In a plane, P1 leads to N1curl by the gradient and DG0 back to RT, as in space.
        self._forms = forms(form.cell, "RT" if self.degree == self.top else form.family)
        self.grid = grid = LocalGrid(V.mesh)
        self.unknowns = {self.degree: Unknowns(grid, V)}
        if neighbour:
            degree = self.degree + neighbour
            self.unknowns[degree] = Unknowns(grid, form_space(V.mesh, self._forms[degree]))
        if essential is None or isinstance(essential, bool | np.bool_):
            marks = grid.exterior & bool(essential)
        else:
            marks = mark_optional_facets(grid, essential, "essential")
            if global_any(grid.comm, marks & ~grid.exterior):
                raise ValueError("essential lists facets that are not on the boundary")
        numberings = {degree: each.numbering for degree, each in self.unknowns.items()}
        self.chain = Chain(grid, marks, numberings)

    def units(self, degree: int) -> Array:
        """Return the value of each owned unknown of DOLFINx when the geometric one is 1."""
        numbering = self.chain.numbering(degree)
        if degree < self.top:
            return np.full(numbering.num_owned, self.unknowns[degree].unit)
        return 1 / self._on_cells(self.grid.volumes)

    def _on_cells(self, values: Array) -> Array:
        cells = self.chain.numbering(self.top)
        return sum_by(cells.of_cells, values, cells.size)[: cells.num_owned]

    def convert(self, matrix: PETSc.Mat, source: int, target: int) -> PETSc.Mat:
        """Rescale a map between geometric unknowns to one between DOLFINx's, in place."""
        return scale(matrix, self.units(target), 1 / self.units(source))

    def mass(self, degree: int, coefficient: Field) -> PETSc.Mat:
        """Return the Galerkin mass matrix of one degree, with the fixed entities in it."""
        masses = cell_masses(self.grid, self._forms[degree], cell_tensors(self.grid, coefficient))
        return from_cells(self.chain.numbering(degree), masses)

    def weak_codifferential(self, coefficient: Field) -> PETSc.Mat:
        """``d^T M``, from the free unknowns of ``V`` to loads on the previous space."""
        with PETScStack() as keep:
            mass = keep(self.mass(self.degree, coefficient))
            scale(mass, columns=~self.chain.fixed(self.degree)[: mass.getLocalSize()[1]])
            return keep(self.chain.incidence(self.degree - 1)).transposeMatMult(mass)

    def inverse_mass(self, degree: int, coefficient: Field, method: str) -> PETSc.Mat:
        """Return the sparse inverse mass. Fixed entities have empty rows and columns."""
        grid, numbering = self.grid, self.chain.numbering(degree)
        tensors, fixed = cell_tensors(grid, coefficient), self.chain.fixed(degree)
        chosen = Method(method).checked(grid.comm)
        if degree > 0:
            blocks = VertexBlocks(
                VertexLayout(grid, self._forms[degree], numbering),
                tensors,
                chosen,
                Conditions(fixed),
            )
            blocks.isolate_constraints(0.0)
            return blocks.assemble()
        shares = np.outer(scalar_part(grid, tensors) * grid.volumes, self._forms[0].weights)
        entries = ~fixed / sum_by(numbering.of_cells, shares, numbering.size)
        owned = slice(numbering.num_owned)
        columns = numbering.halo.global_indices()[owned, None]
        return from_rows(grid.comm, numbering.num_owned, columns, entries[owned, None])
