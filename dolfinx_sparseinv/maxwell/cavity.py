"""The lossless discretisation that time stepping and modes share."""

import copy
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from .._collective import total
from .._types import Array, Field
from ..grid import simplex
from ..grid.dual import cell_dual_vectors
from ..grid.facets import closure, mark_optional_facets
from ..grid.spaces import Unknowns, form_space
from ..grid.stars import Stars
from ..linalg.eigen import dominant
from ..mass.blocks import Blocks, Slots
from ..mass.coefficients import cell_tensors, inverse
from . import kernels

#: The four fluxes of a solenoidal field, from those through faces 1 to 3.
SOLENOIDAL = np.vstack([[1.0, -1.0, 1.0], np.eye(3)])


class Cavity:
    """The edge inverse ``H`` of the permittivity and the face mass ``M`` of the reluctivity.

    Attributes:
        edges: The unknowns of E.
        walls: Whether each face of each cell conducts perfectly.
        fixed: Whether each edge lies in such a face.
        blocks: Of ``H``, with zeros for fixed edges.
        cholesky: For each cell the ``U`` of `kernels`.
    """

    def __init__(
        self, mesh: Mesh, permittivity: Field, permeability: Field, pec: Any, method: str
    ) -> None:
        self._method = method
        self.stars = stars = Stars(mesh)
        self.walls = mark_optional_facets(stars, pec, "pec")
        self.edges = Unknowns(stars, form_space(mesh, 1))
        self.fixed = closure(self.walls, self.edges.numbering)
        self._fill(permittivity, permeability)

    def refilled(self, permittivity: Field, permeability: Field) -> "Cavity":
        """The same topology and walls, with these materials and the mesh's present coordinates."""
        cavity = copy.copy(self)
        cavity.stars = self.stars.moved()
        cavity._fill(permittivity, permeability)
        return cavity

    def _fill(self, permittivity: Field, permeability: Field) -> None:
        stars = self.stars
        self.permittivity = cell_tensors(stars, permittivity, "the permittivity")
        self.reluctivity = inverse(cell_tensors(stars, permeability, "the permeability"))
        numbering = self.edges.numbering
        self.blocks = Blocks(
            Slots(stars, numbering),
            self.permittivity,
            self._method,
            constrained=self.fixed,
            cut=closure(self.walls & ~stars.exterior, stars.vertices),  # nothing may cross a sheet
        )
        self.blocks.isolate_constraints(0.0)
        # A solenoidal field is constant in a cell, so only the consistent term of M acts on it.
        dual = SOLENOIDAL.T @ cell_dual_vectors(stars, 2)
        masses = simplex.congruence(dual, self.reluctivity, 1 / stars.volumes)
        self.cholesky = np.linalg.cholesky(masses).transpose(0, 2, 1)
        self.factors = np.array(self.cholesky[:, *np.triu_indices(3)], order="C")
        self._cell_edges = numbering.of_cells.view(np.uint32)

    def faraday(self, step: float, e: Array, w: Array, circulations: Array) -> None:
        """Advance the magnetic state in place, and overwrite its dual circulations."""
        circulations.fill(0)
        kernels.faraday(self._cell_edges, self.factors, step, e, w, circulations)

    def advanced(self, step: float, e: Array, w: Array) -> Array:
        """The magnetic state a while later."""
        later = w.copy()
        self.faraday(step, e, later, np.empty_like(e))
        return later

    def electric(self, d: Array) -> Array:
        """``H d`` on all edges, from a ``d`` that is right on the edges at complete vertices."""
        e = np.zeros_like(d)
        self.blocks.add_product(self.blocks.by_entity, d, self.blocks.by_entity, e)
        return self.edges.numbering.halo.update(e)

    def highest_frequency(self) -> float:
        """The largest angular frequency, from the symmetric form ``U C H C^T U^T``."""
        stars, size = self.stars, self.edges.numbering.size

        def action(values: Array) -> Array:
            w, d = stars.cells.extend(values.reshape(-1, 3)), np.empty(size)
            self.faraday(0.0, np.zeros(size), w, d)
            return self.advanced(-1.0, self.electric(d), np.zeros_like(w))[
                : stars.num_cells
            ].ravel()

        start = np.random.default_rng(stars.comm.rank).standard_normal(3 * stars.num_cells)
        response = action(start)
        # SLEPc has absolute thresholds, so hand it an operator of about unit size.
        size_of = np.sqrt(total(stars.comm, response @ response) / (3 * stars.cells.size_global))
        if size_of == 0:
            raise ValueError("no field is left: every edge of the mesh lies in a conducting wall")
        with dominant(
            stars.comm, lambda x: action(x) / size_of, start, 1, symmetric=True, tolerance=1e-7
        ) as eps:
            return float(np.sqrt(eps.getEigenvalue(0).real * size_of))
