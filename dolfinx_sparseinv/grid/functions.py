"""Spaces and Functions that share their communicators.

MPICH has 2,048 communicators. Each new space takes some, and so does each new Function, but a copy
of a Function takes none.
"""

import weakref
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import default_scalar_type, fem, la
from dolfinx.mesh import Mesh

from .._collective import anywhere

_spaces: weakref.WeakValueDictionary[Any, fem.FunctionSpace] = weakref.WeakValueDictionary()
_zeros: dict[int, la.Vector] = {}


def scalar_type(mesh: Mesh) -> np.dtype[Any]:
    """DOLFINx's default scalar, in the precision of the mesh."""
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    return np.result_type(mesh.geometry.x.dtype, np.complex64 if is_complex else np.float32)


def shared_space(
    mesh: Mesh, family: str, degree: int, shape: tuple[int, ...] = (), *, broken: bool = False
) -> fem.FunctionSpace:
    """A space, which is the same object for as long as anything holds it."""
    key = id(mesh), family, degree, shape, broken
    V = _spaces.get(key)
    if anywhere(mesh.comm, V is None):  # ranks may collect their garbage at different times
        element = basix.ufl.element(
            family,
            mesh.basix_cell(),
            degree,
            shape=shape or None,
            discontinuous=broken,
            dtype=mesh.geometry.x.dtype,
        )
        V = _spaces[key] = fem.functionspace(mesh, element)
    return V


def new_function(V: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """A Function of zeros."""
    if id(V) not in _zeros:
        _zeros[id(V)] = fem.Function(V, dtype=scalar_type(V.mesh)).x
        weakref.finalize(V, _zeros.pop, id(V))
    zeros = _zeros[id(V)]
    u = fem.Function(V, zeros, dtype=zeros.array.dtype).copy()
    u.name = name
    return u
