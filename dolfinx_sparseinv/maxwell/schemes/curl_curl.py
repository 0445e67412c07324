"""The curl-curl product at degree 2, on four cells abreast.

The reference curl is sparse and the same in all cells, so its entries are compiled in.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._jit import kernel
from ..._simd import VECTOR, add_to, gathered, prefetch, scattered
from ..._types import Array
from ...elements.catalogue import Element, lookup
from ...elements.nodal import nodal_basis
from ...elements.simplex import SIMPLICES
from ...linalg.factoring import factored
from ...mass.batches import LANES


@cache
def reference_curl(element: Element) -> Array:
    """Of each function at each lumping point, shape (points, components, functions)."""
    table = nodal_basis(element).derivative("curl").values(element.points)
    return np.rint(3 * table).transpose(0, 2, 1) / 3  # its entries are whole thirds


class _Code:
    """Writes sums of products of four-lane values."""

    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def sum(self, factors: Any, values: Any, total: Any = None) -> Any:
        for factor, value in zip(factors, values, strict=True):
            if isinstance(factor, float):
                if factor == 0:
                    continue
                factor = ir.Constant(VECTOR, [float(factor)] * LANES)
            term = self._builder.fmul(factor, value, flags=["contract"])
            total = term if total is None else self._builder.fadd(total, term, flags=["contract"])
        return total

    def times(self, matrix: Array, values: list[Any]) -> Iterator[Any]:
        """Each entry of the product, written when it is asked for so that few values are live."""
        steps, rest = factored(matrix)

        @cache
        def term(k: int) -> Any:
            if k < len(values):
                return values[k]()
            first, second, ratio = steps[k - len(values)]
            return self.sum([ratio], [term(second)], term(first))

        for row in rest:
            used = sorted(np.flatnonzero(row).tolist(), key=lambda k: abs(row[k]) != 1)
            yield self.sum(row[used], [term(k) for k in used])

    def load(self, data: Any, index: int) -> Any:
        address = self._builder.gep(data, [ir.IntType(32)(LANES * index)])
        return self._builder.load(self._builder.bitcast(address, VECTOR.as_pointer()), align=8)


@intrinsic
def _add_batch(typing_context: Any, table: Any, metrics: Any, batch: Any, x: Any, y: Any) -> Any:
    """The axes of ``metrics`` tell the kind of cell; see `add_product`."""
    element = lookup(SIMPLICES[3 if metrics.ndim > 3 else 2], "N1curl", 2)
    curl, is_uniform = reference_curl(element), metrics.ndim % 2 == 0
    _, width, count = curl.shape
    packed = np.zeros((width, width), dtype=int)
    packed[np.triu_indices(width)] = packed.T[np.triu_indices(width)] = range(
        width * (width + 1) // 2
    )
    per_point = int(packed.max()) + 1

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, index = _Code(builder), ir.IntType(64)
        rows, entries, source, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 1, 3, 4)
        )
        rows = builder.gep(rows, [builder.mul(arguments[2], index(LANES * count))])
        stride = LANES * per_point * (1 if is_uniform else len(curl))
        entries = builder.gep(entries, [builder.mul(arguments[2], index(stride))])

        def addresses(data: Any, function: int) -> list[Any]:
            return scattered(builder, data, builder.gep(rows, [index(LANES * function)]))

        given = [lambda k=k: gathered(builder, addresses(source, k)) for k in range(count)]
        fluxes, fields = code.times(curl.reshape(-1, count), given), []
        for point in range(len(curl)):
            flux, first = [next(fluxes) for _ in packed], 0 if is_uniform else point * per_point
            for row in packed:
                field = code.sum([code.load(entries, first + int(k)) for k in row], flux)
                fields.append(lambda field=field: field)
        weighted = (curl * element.weights[:, None, None]).reshape(-1, count)
        for function, force in enumerate(code.times(weighted.T, fields)):
            add_to(builder, addresses(target, function), force)

    return types.void(table, metrics, types.intp, x, y), generate


@kernel
def add_product(table: Array, metrics: Array, x: Array, y: Array) -> None:
    """Add ``C^T M C x`` to ``y``.

    Args:
        table: The unsigned unknowns of each cell, shape (batches, functions, lanes).
        metrics: From `abreast`.
        x: A vector.
        y: Another.
    """
    for batch in range(len(table)):
        for k in range(0, table.shape[1] * LANES, 16):
            prefetch(table, (batch + 4) * table.shape[1] * LANES + k)
        for k in range(0, 24, 8):
            prefetch(metrics, (batch + 4) * (metrics.size // len(metrics)) + k)
        _add_batch(table, metrics, batch, x, y)


def abreast(rows: Array) -> Array:
    """Rows, four at a time along a last axis, padded with zeros."""
    padded = np.pad(rows, [(0, -len(rows) % LANES), *[(0, 0)] * (rows.ndim - 1)])
    batches = padded.reshape(len(padded) // LANES, LANES, *rows.shape[1:])
    return np.ascontiguousarray(np.moveaxis(batches, 1, -1))


def packed_metrics(metrics: Array) -> Array:
    """`abreast`, with axes by which the kernel knows them when it is compiled.

    There is one for the points unless a cell has one metric, and two for a tensor's six entries.
    """
    rows, columns = np.triu_indices(width := metrics.shape[2])
    shape = metrics.shape[1:2] * (metrics.shape[1] > 1) + (2, 3) * (width > 1)
    return abreast(metrics[..., rows, columns].reshape(len(metrics), *shape))
