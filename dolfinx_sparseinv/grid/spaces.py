"""DOLFINx's lowest-order spaces: their unknowns, signs and scales.

The rest of the package works in geometric units: values at vertices, circulations along
edges, fluxes through faces, each entity oriented by ascending global vertex index.
"""

from collections.abc import Collection, Sequence
from functools import cache

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import collective
from .._compat import is_on_space
from .._types import Array
from . import simplex
from .functions import new_function, shared_space
from .stars import Numbering, Stars, check_tetrahedral, global_indices

NAMES = ("P1", "N1curl 1", "RT 1", "DG0")
_ELEMENTS = (("Lagrange", 1), ("N1curl", 1), ("RT", 1), ("DG", 0))
_FAMILIES = (
    basix.ElementFamily.P,
    basix.ElementFamily.N1E,
    basix.ElementFamily.RT,
    basix.ElementFamily.P,
)


def form_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    """P1, N1curl 1, RT 1 or DG0: the space with one unknown per entity of that dimension."""
    return shared_space(mesh, *_ELEMENTS[degree])


def form_degree(V: fem.FunctionSpace, allowed: Collection[int] = (0, 1, 2, 3)) -> int:
    """The dimension of the entities that carry the space's unknowns."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    check_tetrahedral(V.mesh)
    if V.component():
        raise ValueError("the space is part of a mixed space; collapse it first")
    element = V.ufl_element()
    if not element.is_mixed and not element.is_quadrature and V.dofmap.index_map_bs == 1:
        counts = [sum(map(len, dofs)) for dofs in element.entity_dofs]
        for degree in allowed:
            expected = [len(simplex.ENTITIES[dim]) * (dim == degree) for dim in range(4)]
            if counts == expected and element.element_family == _FAMILIES[degree]:
                return degree
    wanted = " or ".join(NAMES[degree] for degree in allowed)
    raise ValueError(f"the element must be {wanted} (degree included), not {element}")


@cache
def _unit(element: basix.ufl._ElementBase, degree: int) -> float:
    """The unknown of a field whose circulation or flux is one."""
    points = basix.geometry(basix.CellType.tetrahedron)[simplex.ENTITIES[degree][0]]
    values = element.basix_element.tabulate(
        0, points.mean(axis=0, keepdims=True).astype(element.dtype)
    )
    return float(1 / (values[0, 0, 0] @ simplex.entity_vectors(points)))


class Unknowns:
    """The unknowns of a space on the cells of a `Stars`.

    Attributes:
        degree: Dimension of the entities that carry them.
        numbering: Their numbers; the owned ones are the space's own.
        unit: The unknown that stands for a unit circulation or flux; 1 for P1 and DG0.
    """

    def __init__(self, stars: Stars, V: fem.FunctionSpace) -> None:
        self.V = V
        self.degree = form_degree(V)
        self.numbering: Numbering = stars.number(
            self.degree, _dof_table(V, self.degree), V.dofmap.index_map
        )
        self.unit = _unit(V.ufl_element(), self.degree) if self.degree in (1, 2) else 1.0

    def constrained(self, bcs: Sequence[fem.DirichletBC] | None) -> Array:
        """Whether a boundary condition, on any rank, names each unknown."""
        listed = [np.empty(0, dtype=np.int32)]
        with collective(self.numbering.halo.comm):
            for bc in [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ():
                if not isinstance(bc, fem.DirichletBC):
                    raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}")
                if not is_on_space(bc, self.V):
                    raise ValueError("a boundary condition in bcs belongs to another space")
                listed.append(bc.dof_indices()[0])
        indices = global_indices(self.V.dofmap.index_map)[np.concatenate(listed)]
        return self.numbering.halo.mark(indices)

    def dolfinx_order(self) -> Array:
        """Our number of each unknown that the space has on this rank, ghosts included."""
        return self.numbering.halo.local_indices(global_indices(self.V.dofmap.index_map))

    def function(self, values: Array, name: str = "f") -> fem.Function:
        """The Function with these unknowns; only the owned ones are read."""
        u = new_function(self.V, name)
        owned = self.numbering.num_owned
        u.x.array[:owned] = values[:owned]
        u.x.scatter_forward()
        return u


def _dof_table(V: fem.FunctionSpace, degree: int) -> Array:
    """The unknown on each entity of each cell, in DOLFINx's order of entities."""
    columns = [dofs[0] for dofs in V.ufl_element().entity_dofs[degree]]
    return V.dofmap.list[:, columns]


def cell_function(stars: Stars, values: Array, name: str) -> fem.Function:
    """The DG0 Function with these values, of any shape, on the owned cells."""
    V = shared_space(stars.mesh, "DG", 0, values.shape[1:])
    return _filled(V, V.dofmap.list[: stars.num_cells, 0], values, name)


def vertex_function(stars: Stars, values: Array, name: str, *, broken: bool) -> fem.Function:
    """The P1 or DG1 Function with these values at the vertices of each owned cell."""
    V = shared_space(stars.mesh, "DG" if broken else "Lagrange", 1)
    if broken:
        return _filled(V, stars.ascending(0, V.dofmap.list), values, name)
    at_vertices = np.empty(stars.vertices.size)
    at_vertices[stars.vertices.of_cells] = stars.cells.extend(values)
    dofs = stars.owned_entries(V.dofmap.list)
    return _filled(V, dofs, at_vertices[: len(dofs)], name)


def flux_function(stars: Stars, outflow: Array, name: str, *, broken: bool) -> fem.Function:
    """The RT 1 Function, discontinuous if ``broken``, with these fluxes out of each owned cell."""
    V = shared_space(stars.mesh, "RT", 1, broken=broken)
    signs = stars.outward[: stars.num_cells]
    if broken:
        # Its faces are oriented by the cell's own order of vertices, not the global one.
        corners = stars.order[:, simplex.ENTITIES[2]].astype(np.int64)
        signs = signs * np.sign(np.prod(corners[..., [1, 2, 2]] - corners[..., [0, 0, 1]], axis=2))
    values = _unit(V.ufl_element(), 2) * signs * outflow
    return _filled(V, stars.ascending(2, V.dofmap.list), values, name)


def _filled(V: fem.FunctionSpace, dofs: Array, values: Array, name: str) -> fem.Function:
    u = new_function(V, name)
    u.x.array.reshape(-1, *values.shape[dofs.ndim :])[dofs] = values
    u.x.scatter_forward()
    return u
