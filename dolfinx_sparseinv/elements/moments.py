"""RT and BDM functions whose unknowns are what flows out of a cell."""

from functools import cache

import basix
import numpy as np

from .basis import Basis, interpolator
from .simplex import SIMPLICES, Simplex


@cache
def outflow_basis(cell: Simplex, degree: int, family: str = "RT") -> Basis:
    """Return the basis that is dual to the moments of each facet's outflow and the divergence.

    The moments are against the Lagrange functions of the degrees that those have. The first of the
    cell's is left out, since the others fix it. Any bubbles with no divergence come last.
    """
    kind, variant = getattr(basix.ElementFamily, family), basix.LagrangeVariant.legendre
    span = Basis.of(basix.create_element(kind, cell.basix_type, degree, variant))
    facet = SIMPLICES[cell.dim - 1]
    points, weights = facet.quadrature(2 * degree)
    tests = interpolator(facet, degree - (family == "RT"), points).T * weights
    normals = np.vstack([np.ones(cell.dim), -np.eye(cell.dim)]) * facet.volume
    sides = zip(cell.on_facets(points), normals, strict=True)
    rows = [tests @ (span.values(on_side) @ normal) for on_side, normal in sides]
    points, weights = cell.quadrature(2 * degree)
    tests = interpolator(cell, degree - 1, points).T[1:] * weights * cell.volume
    rows.append(tests @ span.derivative("div").values(points)[..., 0])
    moments = np.vstack(rows)
    bubbles = np.linalg.svd(moments)[2][len(moments) :]
    return span.combined(np.linalg.inv(np.vstack([moments, bubbles])))
