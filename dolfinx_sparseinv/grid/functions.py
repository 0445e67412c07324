"""Spaces and Functions that share their communicators.

MPICH has 2,048 communicators. Each new space takes some, and so does each new Function, but a copy
of a Function takes none.
"""

import functools
import sys
import weakref
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import default_scalar_type, fem, la
from dolfinx.mesh import Mesh

from .._collective import global_any
from .._compat import interpolation_points
from .._types import Array

#: FFCx names a compiled expression by the ``repr`` of its points, which must tell them apart.
_EVERY_DIGIT: dict[str, Any] = {
    "floatmode": "unique",
    "threshold": sys.maxsize,
    "formatter": None,
    "legacy": False,
    "suppress": False,
}

#: The live meshes that have been read, or have had a `LocalGrid`.
known_meshes: weakref.WeakSet[Mesh] = weakref.WeakSet()

_spaces: weakref.WeakValueDictionary[Any, fem.FunctionSpace] = weakref.WeakValueDictionary()
_zeros: dict[int, la.Vector] = {}


def scalar_type(mesh: Mesh) -> np.dtype[Any]:
    """DOLFINx's default scalar, in the precision of the mesh."""
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    return np.result_type(mesh.geometry.x.dtype, np.complex64 if is_complex else np.float32)


def space_of(mesh: Mesh, element: Any) -> fem.FunctionSpace:
    """The space of a UFL element, which is the same object for as long as anything holds it."""
    V = _spaces.get(key := (id(mesh), element))
    if global_any(mesh.comm, V is None):  # ranks may collect their garbage at different times
        V = _spaces[key] = fem.functionspace(mesh, element)
    return V


@functools.cache
def _element(*arguments: Any, **options: Any) -> Any:
    return basix.ufl.element(*arguments, **options)


def shared_space(
    mesh: Mesh, family: str, degree: int, shape: tuple[int, ...] = (), *, broken: bool = False
) -> fem.FunctionSpace:
    """Return the `space_of` one of Basix's own elements, discontinuous if ``broken``."""
    options = {"shape": shape or None, "discontinuous": broken, "dtype": mesh.geometry.x.dtype}
    return space_of(mesh, _element(family, mesh.basix_cell(), degree, **options))


def new_function(V: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """Return a new Function of zeros, which takes no communicator."""
    if id(V) not in _zeros:
        _zeros[id(V)] = fem.Function(V, dtype=scalar_type(V.mesh)).x
        weakref.finalize(V, _zeros.pop, id(V))
    zeros = _zeros[id(V)]
    u = fem.Function(V, zeros, dtype=zeros.array.dtype).copy()
    u.name = name
    return u


def compiled(mesh: Mesh, expression: Any, points: Array, dtype: Any = None) -> fem.Expression:
    """Return a UFL expression compiled for these points of the reference cell."""
    points = np.array(points, dtype=mesh.geometry.x.dtype, order="C")
    # By default FFCx rounds its tables to 1e-6, which moves a point across a nearby interface.
    rounding = dict.fromkeys(("table_rtol", "table_atol"), 50 * float(np.finfo(points.dtype).eps))
    options = {"form_compiler_options": rounding, "dtype": dtype or scalar_type(mesh)}
    with np.printoptions(**_EVERY_DIGIT):
        return fem.Expression(expression, points, comm=mesh.comm, **options)


def is_mapped_into_space(V: fem.FunctionSpace) -> bool:
    """Whether it is a space of edges or facets, on triangles with three coordinates.

    DOLFINx 0.11 gives its Functions two components in ``eval`` and ``interpolate``. Forms and
    Expressions have all three.
    """
    is_mapped = V.ufl_element().map_type != basix.MapType.identity
    return is_mapped and V.mesh.geometry.dim > V.mesh.topology.dim


def evaluable(u: fem.Function) -> fem.Function:
    """Return a Function, or its copy in a space that DOLFINx can evaluate."""
    V, mesh = u.function_space, u.function_space.mesh
    if V.ufl_element().is_mixed or not is_mapped_into_space(V):
        return u
    W = shared_space(mesh, "DG", V.ufl_element().embedded_superdegree, u.ufl_shape)
    twin = fem.Function(W, dtype=u.x.array.dtype)
    twin.interpolate(compiled(mesh, u, interpolation_points(W), u.x.array.dtype))
    return twin
