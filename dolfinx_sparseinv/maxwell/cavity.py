"""The lossless discretisation that time stepping and modes share."""

import copy
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from .._collective import total
from .._types import Array, Field
from ..elements.catalogue import edge_form
from ..grid.facets import closure, mark_optional_facets
from ..grid.spaces import Unknowns, form_space
from ..grid.stars import Stars
from ..linalg.eigen import dominant
from ..mass.blocks import Blocks, Conditions, Method
from ..mass.coefficients import cell_tensors, inverse, point_tensors, scalar_part
from ..mass.slots import Slots
from .magnetic import Magnetic


class Cavity:
    """The edge inverse ``H`` of the permittivity and the face mass ``M`` of the reluctivity.

    Attributes:
        edges: The unknowns of E.
        walls: Whether each face of each cell conducts perfectly.
        fixed: Whether each edge lies in such a face.
        blocks: Of ``H``, with zeros for fixed edges.
        magnetic: Holds ``M`` and the curl.
    """

    def __init__(
        self, mesh: Mesh, permittivity: Field, permeability: Field, pec: Any, method: str
    ) -> None:
        self._method = method
        self.stars = stars = Stars(mesh)
        self.walls = mark_optional_facets(stars, pec, "pec")
        self.edges = Unknowns(stars, form_space(mesh, edge_form(stars.cell)))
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
        if stars.cell.dim == 2:  # B has only the component across the plane
            mu = point_tensors(stars, permeability, stars.cell.centroid, "the permeability")
            scalar_part(stars, mu, "on triangles, the permeability")
        self.reluctivity = inverse(cell_tensors(stars, permeability, "the permeability"))
        slots = Slots(stars, self.edges.form, self.edges.numbering)
        cut = closure(self.walls & ~stars.exterior, stars.vertices)  # nothing may cross a sheet
        conditions = Conditions(self.fixed, cut=cut)
        self.blocks = Blocks(slots, self.permittivity, Method(self._method), conditions)
        self.blocks.isolate_constraints(0.0)
        self.magnetic = Magnetic(stars, self.edges, self.reluctivity)

    def electric(self, d: Array) -> Array:
        """``H d`` on all edges, from a ``d`` that is right on the edges at complete vertices."""
        e = np.zeros_like(d)
        self.blocks.add_product(self.blocks.by_entity, d, self.blocks.by_entity, e)
        return self.edges.numbering.halo.update(e)

    def highest_frequency(self) -> float:
        """The largest angular frequency, from the symmetric form ``U C H C^T U^T``."""
        stars, size, magnetic = self.stars, self.edges.numbering.size, self.magnetic

        def action(values: Array) -> Array:
            w, d = stars.cells.extend(values.reshape(-1, magnetic.width)), np.empty(size)
            magnetic.faraday(0.0, np.zeros(size), w, d)
            response = magnetic.advanced(-1.0, self.electric(d), np.zeros_like(w))
            return response[: stars.num_cells].ravel()

        start = np.random.default_rng(stars.comm.rank).standard_normal(
            magnetic.width * stars.num_cells
        )
        response = action(start)
        # SLEPc has absolute thresholds, so hand it an operator of about unit size.
        size_of = np.sqrt(
            total(stars.comm, response @ response) / (magnetic.width * stars.cells.size_global)
        )
        if size_of == 0:
            raise ValueError("no field is left: every edge of the mesh lies in a conducting wall")
        with dominant(
            stars.comm, lambda x: action(x) / size_of, start, 1, symmetric=True, tolerance=1e-7
        ) as eps:
            return float(np.sqrt(eps.getEigenvalue(0).real * size_of))
