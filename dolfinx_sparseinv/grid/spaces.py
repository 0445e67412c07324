"""DOLFINx's spaces: their unknowns, signs and scales.

The rest of the package works in geometric units: values at vertices, circulations along
edges, fluxes through faces, each entity oriented by ascending global vertex index.
"""

from collections.abc import Callable, Sequence
from functools import cache

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._collective import collective
from .._compat import is_on_space
from .._types import Array
from ..elements.basis import degree_of, lagrange
from ..elements.catalogue import Element, catalogue, flux_form
from ..elements.nodal import custom_element, describes
from ..elements.simplex import Simplex
from .functions import new_function, shared_space, space_of
from .geometry import UP, entity_vectors, parity
from .local import LocalGrid, global_indices
from .numbering import Numbering
from .plane import simplex_of
from .transfer import Transfer


def form_space(mesh: Mesh, form: Element) -> fem.FunctionSpace:
    """The space of a Whitney form."""
    return shared_space(mesh, form.family, form.degree)


def nodal_space(mesh: Mesh, element: Element) -> fem.FunctionSpace:
    """The space whose unknowns are the values at an element's lumping points."""
    if element.is_form:
        return form_space(mesh, element)
    return space_of(mesh, custom_element(element, mesh.geometry.x.dtype))


def element_of(V: fem.FunctionSpace, allowed: Callable[[Element], bool] = bool) -> Element:
    """The description of a space's element. Only the scalar ones may be blocked."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    known = list(filter(allowed, catalogue(simplex_of(V.mesh))))
    if V.component():
        raise ValueError("the space is part of a mixed space; collapse it first")
    given, may_be_blocked = V.ufl_element(), allowed is bool
    is_plain = not (given.is_mixed or given.is_quadrature or given.is_symmetric)
    for element in known if is_plain and getattr(given, "map_type", None) is not None else ():
        fits_blocks = V.dofmap.index_map_bs == 1 or (may_be_blocked and element.is_scalar)
        if fits_blocks and describes(element, given.basix_element):
            return element
    *others, last = (element.name for element in known)
    raise ValueError(
        f"the element must be {', '.join(others)} or {last} (degree included), not {given}"
    )


def form_of(V: fem.FunctionSpace) -> Element:
    """Return the description of a space of P1, N1curl 1, RT 1 or DG0. Refuse any other."""
    return element_of(V, lambda element: element.is_form)


def vector_form_of(V: fem.FunctionSpace) -> Element:
    """Return the description of a space of N1curl 1 or RT 1. Refuse any other."""
    return element_of(V, lambda element: element.is_summed)


def check_conforming(grid: LocalGrid, element: Element) -> None:
    """Refuse a space of fluxes whose signs DOLFINx gets wrong."""
    if element.is_flux and not grid.plane.is_oriented:
        raise ValueError(
            f"DOLFINx's {element.name} does not conform on triangles with three coordinates unless "
            "they all turn the same way; orient them, or give the mesh two coordinates"
        )


@cache
def _unit(variant: basix.ufl._ElementBase, cell: Simplex, dim: int, is_flux: bool) -> float:
    """Return DOLFINx's unknown of a field whose circulation or flux is one."""
    points = basix.geometry(cell.basix_type)[basix.topology(cell.basix_type)[dim][0]]
    middle = points.mean(axis=0, keepdims=True).astype(variant.dtype)
    vector = entity_vectors(np.pad(points, [(0, 0), (0, 3 - cell.dim)]), UP if is_flux else None)
    return float(1 / (variant.basix_element.tabulate(0, middle)[0, 0, 0] @ vector[: cell.dim]))


def constrained_indices(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] | None) -> Array:
    """The global unknowns, components counted, that boundary conditions name on this rank."""
    listed = [np.empty(0, dtype=np.int32)]
    with collective(V.mesh.comm):
        for bc in [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or ():
            if not isinstance(bc, fem.DirichletBC):
                raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}")
            if not is_on_space(bc, V):
                raise ValueError("a boundary condition in bcs belongs to another space")
            listed.append(bc.dof_indices()[0])
    return unrolled_indices(V)[np.concatenate(listed)]


def unrolled_indices(V: fem.FunctionSpace) -> Array:
    """The global index of each local unknown of a space, components counted."""
    width, indices = V.dofmap.index_map_bs, global_indices(V.dofmap.index_map)
    return indices if width == 1 else (width * indices[:, None] + np.arange(width)).ravel()


class Unknowns:
    """The unknowns of a Whitney form's space on the cells of a `LocalGrid`.

    Attributes:
        form: Its description.
        numbering: Their numbers; the owned ones are the space's own.
        unit: The unknown that stands for a unit circulation or flux; 1 for P1 and DG0.
    """

    def __init__(self, grid: LocalGrid, V: fem.FunctionSpace) -> None:
        self.V = V
        self.form = form = form_of(V)
        check_conforming(grid, form)
        columns = [dofs[0] for dofs in V.ufl_element().entity_dofs[form.dim]]
        self.numbering: Numbering = grid.number(
            form.dim, V.dofmap.list[:, columns], V.dofmap.index_map
        )
        self.unit = (
            1.0 if form.is_scalar else _unit(V.ufl_element(), form.cell, form.dim, form.is_flux)
        )

    def constrained(self, bcs: Sequence[fem.DirichletBC] | None) -> Array:
        """Whether a boundary condition, on any rank, names each unknown."""
        return self.numbering.halo.mark(constrained_indices(self.V, bcs))

    def function(self, values: Array, name: str = "f") -> fem.Function:
        """The Function with these unknowns; only the owned ones are read."""
        u = new_function(self.V, name)
        owned = self.numbering.num_owned
        u.x.array[:owned] = values[:owned]
        u.x.scatter_forward()
        return u


def cell_function(grid: LocalGrid, values: Array, name: str) -> fem.Function:
    """The DG0 Function with these values, of any shape, on the owned cells."""
    V = shared_space(grid.mesh, "DG", 0, values.shape[1:])
    return _filled(V, V.dofmap.list[: grid.num_cells, 0], values, name)


def lagrange_function(grid: LocalGrid, values: Array, name: str, *, broken: bool) -> fem.Function:
    """The Function with these values on the `lattice` of each owned cell."""
    degree = degree_of(grid.cell, values.shape[1])
    if degree == 0:
        return cell_function(grid, values[:, 0], name)
    V = shared_space(grid.mesh, "DG" if broken else "Lagrange", degree, values.shape[2:])
    return Transfer(grid, V, lagrange(grid.cell, degree)).function(values, name)


def flux_function(grid: LocalGrid, outflow: Array, name: str, *, broken: bool) -> fem.Function:
    """The RT 1 Function, discontinuous if ``broken``, with these fluxes out of each owned cell."""
    form, broken = flux_form(grid.cell), broken or not grid.plane.is_oriented
    V = shared_space(grid.mesh, form.family, form.degree, broken=broken)
    signs = grid.outward[: grid.num_cells]
    if broken:  # its facets are oriented by the cell's own order of vertices, not the global one
        signs = signs * parity(grid.order[:, grid.cell.facets])
    elif grid.is_periodic:
        signs = signs * parity(grid.mesh_places[:, grid.cell.facets])
    if not grid.plane.is_oriented:  # and DOLFINx takes each cell's own turn for positive
        turns = np.sign(grid.signed_volumes[: grid.num_cells]).astype(int) * parity(grid.order)
        signs *= turns[:, None]
    values = _unit(V.ufl_element(), form.cell, form.dim, True) * signs * outflow
    return _filled(V, grid.ascending(form.dim, V.dofmap.list), values, name)


def _filled(V: fem.FunctionSpace, dofs: Array, values: Array, name: str) -> fem.Function:
    u = new_function(V, name)
    u.x.array.reshape(-1, *values.shape[dofs.ndim :])[dofs] = values
    u.x.scatter_forward()
    return u
