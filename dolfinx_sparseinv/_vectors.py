"""Vectors and matrices of three components as tuples, which kernels keep in registers."""

import numpy as np

from ._jit import subroutine
from ._types import Array

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]


@subroutine
def row_of(array: Array, row: int, column: int) -> Vector:
    """Three entries of a row, from a column on."""
    at = np.uint32(row)
    return array[at, column], array[at, column + 1], array[at, column + 2]


@subroutine
def dot(u: Vector, v: Vector) -> float:
    """Return the scalar product of two vectors."""
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@subroutine
def cross(u: Vector, v: Vector, scale: float) -> Vector:
    """The vector product, times a number."""
    return (
        scale * (u[1] * v[2] - u[2] * v[1]),
        scale * (u[2] * v[0] - u[0] * v[2]),
        scale * (u[0] * v[1] - u[1] * v[0]),
    )


@subroutine
def add_scaled(u: Vector, scale: float, v: Vector) -> Vector:
    """Return the vector ``u + scale * v``."""
    return u[0] + scale * v[0], u[1] + scale * v[1], u[2] + scale * v[2]


@subroutine
def add_rows(a: Matrix, scales: Vector, b: Matrix) -> Matrix:
    """Return the matrix ``a + diag(scales) @ b``."""
    return (
        add_scaled(a[0], scales[0], b[0]),
        add_scaled(a[1], scales[1], b[1]),
        add_scaled(a[2], scales[2], b[2]),
    )


@subroutine
def tensor_of(tensors: Array, cell: int) -> Matrix:
    """Return one of some symmetric tensors of the shape (cells, 3, 3)."""
    xy, xz, yz = tensors[cell, 0, 1], tensors[cell, 0, 2], tensors[cell, 1, 2]
    return (
        (tensors[cell, 0, 0], xy, xz),
        (xy, tensors[cell, 1, 1], yz),
        (xz, yz, tensors[cell, 2, 2]),
    )


@subroutine
def times(matrix: Matrix, u: Vector) -> Vector:
    """Return the vector ``matrix @ u``."""
    return dot(matrix[0], u), dot(matrix[1], u), dot(matrix[2], u)


@subroutine
def reciprocal(u: Vector, v: Vector, w: Vector, volume: float) -> Matrix:
    """The rows of ``volume * inverse([u, v, w])^T``."""
    scale = volume / dot(u, cross(v, w, 1.0))
    return cross(v, w, scale), cross(w, u, scale), cross(u, v, scale)


@subroutine
def between(x: Array, tail: int, head: int) -> Vector:
    """The vector from one point to another."""
    return add_scaled(row_of(x, head, 0), -1.0, row_of(x, tail, 0))


@subroutine
def dimension(normal: Vector | None) -> int:
    """Return 2 for a plane's normal, and 3 for None. Kernels know it when they are compiled."""
    if normal is None:
        return 3
    return 2
