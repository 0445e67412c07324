"""Functions and UFL expressions at points of facets."""

import numpy as np
import ufl
from dolfinx import fem

from ..._types import Array, Field
from ...grid.functions import compiled, scalar_type
from ...grid.maps import in_dolfinx_frame
from ...grid.neighbours import fetch
from ...mass.sampling import check_mesh
from .sides import Sides


def on_sides(boundary: Sides, value: Field, sides: Array, points: Array, what: str) -> Array:
    """Return a UFL scalar on marked sides, shape (sides, points). It may hold `FacetNormal`."""
    grid, mesh, cell = boundary.grid, boundary.grid.mesh, boundary.grid.cell
    check_mesh(value, mesh, what)
    if value.ufl_shape:
        raise ValueError(f"{what} has the shape {value.ufl_shape}; it must be a scalar")
    for quantity in ufl.algorithms.extract_type(value, ufl.classes.GeometricFacetQuantity):
        if not isinstance(quantity, ufl.FacetNormal):
            name = type(quantity).__name__
            raise ValueError(f"{what} holds {name}; of a facet it can take only FacetNormal")
    everywhere = in_dolfinx_frame(cell, cell.on_facets(points).reshape(-1, cell.size))
    rows = everywhere.reshape(-1, cell.size)
    _, firsts, places = np.unique(
        rows.round(12) + 0, axis=0, return_index=True, return_inverse=True
    )
    places = places.reshape(len(cell.orders), cell.size, len(points))

    # Each version of DOLFINx orders the points of a facet in its own way, but not those of a cell.
    outward = fem.Constant(mesh, np.zeros(cell.dim, dtype=scalar_type(mesh)))
    normal = ufl.dot(outward, ufl.JacobianInverse(mesh))
    normal /= ufl.sqrt(ufl.real(ufl.dot(normal, normal)))
    value = ufl.replace(value, {ufl.FacetNormal(mesh): normal})
    expression = compiled(mesh, value, rows[firsts, 1:])

    owned = np.flatnonzero(sides[boundary.owned])
    cells, faces = boundary.cell[owned].astype(np.int32), boundary.local_facet[owned]
    values = np.empty((len(owned), len(points)), dtype=scalar_type(mesh))
    for facet, direction in enumerate(np.vstack([np.ones(cell.dim), -np.eye(cell.dim)])):
        outward.value, chosen = direction, grid.order[cells, faces] == facet
        table = expression.eval(mesh, cells[chosen]).reshape(-1, len(firsts))
        columns = places[grid.orders[cells[chosen]], faces[chosen]]
        values[chosen] = np.take_along_axis(table, columns, axis=1)
    names = np.zeros((grid.num_cells, cell.size), dtype=np.int64)
    names[cells, faces] = grid.comm.scan(len(owned)) - len(owned) + np.arange(len(owned))
    return fetch(
        grid.comm,
        values,
        grid.cells.extend(names)[boundary.cell[sides], boundary.local_facet[sides]],
    )
