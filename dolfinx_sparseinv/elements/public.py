"""The elements with a sparse inverse mass, as UFL elements."""

from typing import Any

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import default_real_type

from .._collective import choice, whole_number
from .catalogue import lookup
from .nodal import custom_element
from .simplex import SIMPLICES


def checked_degree(degree: Any) -> int:
    """Return a degree if it is 1 or 2, else raise."""
    if whole_number("degree", degree, 1) > 2:
        raise ValueError(f"degree must be 1 or 2, not {degree}")
    return int(degree)


def element(family: str, cell: Any, degree: int, *, dtype: npt.DTypeLike | None = None) -> Any:
    """Make an element whose mass has a sparse inverse.

    At degree 1 it is DOLFINx's own. At degree 2 its unknowns are components at the points of
    `lumped_measure`, and its inverse mass is block diagonal. It then has the functions of
    DOLFINx's element, and for N1curl on tetrahedra one more for each face.

    Args:
        family: ``"N1curl"`` or ``"RT"``.
        cell: ``"triangle"`` or ``"tetrahedron"``, or ``mesh.basix_cell()``.
        degree: 1 or 2.
        dtype: Of the mesh's coordinates, if not DOLFINx's default.

    Returns:
        A UFL element, for ``fem.functionspace``.

    Example:
        >>> V = fem.functionspace(bar.mesh, si.element("N1curl", "tetrahedron", 2))
        >>> V.element.space_dimension
        24
    """
    cells = {SIMPLICES[dim].name: SIMPLICES[dim] for dim in (2, 3)}
    name = choice("cell", getattr(cell, "name", cell), cells)
    family, real = choice("family", family, ("N1curl", "RT")), np.dtype(dtype or default_real_type)
    if checked_degree(degree) == 1:
        return basix.ufl.element(family, name, 1, dtype=real)
    return custom_element(lookup(cells[name], family, 2), real)
