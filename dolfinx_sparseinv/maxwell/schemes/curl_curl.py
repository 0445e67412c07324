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

_INDEX = ir.IntType(64)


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

    def address(self, data: Any, index: int) -> Any:
        address = self._builder.gep(data, [_INDEX(LANES * index)])
        return self._builder.bitcast(address, VECTOR.as_pointer())

    def load(self, data: Any, index: int) -> Any:
        return self._builder.load(self.address(data, index), align=8)


class _Batch(_Code):
    """Writes the two halves of the product for one batch. Arrays are given by their positions."""

    def __init__(
        self, context: Any, builder: Any, signature: Any, arguments: Any, dim: int
    ) -> None:
        super().__init__(builder)
        self._call, self._batch = (context, signature, arguments), arguments[2]
        self._element = lookup(SIMPLICES[dim], "N1curl", 2)
        self.curl = reference_curl(self._element)
        self._rows = self.data(0, self.curl.shape[2])

    def data(self, position: int, stride: int = 0, row: Any = None) -> Any:
        context, signature, arguments = self._call
        array = context.make_array(signature.args[position])(
            context, self._builder, arguments[position]
        )
        return self._builder.gep(
            array.data, [self._builder.mul(row or self._batch, _INDEX(LANES * stride))]
        )

    def _addresses(self, position: int, function: int) -> list[Any]:
        rows = self._builder.gep(self._rows, [_INDEX(LANES * function)])
        return scattered(self._builder, self.data(position), rows)

    def curls(self, position: int) -> Iterator[Any]:
        count = self.curl.shape[2]
        given = [
            lambda k=k: gathered(self._builder, self._addresses(position, k)) for k in range(count)
        ]
        return self.times(self.curl.reshape(-1, count), given)

    def add_forces(self, position: int, fields: list[Any], *, weighted: bool) -> None:
        curl = self.curl * (self._element.weights[:, None, None] if weighted else 1)
        given = [lambda field=field: field for field in fields]
        for function, force in enumerate(self.times(curl.reshape(len(fields), -1).T, given)):
            add_to(self._builder, self._addresses(position, function), force)


@intrinsic
def _add_batch(typing_context: Any, table: Any, metrics: Any, batch: Any, x: Any, y: Any) -> Any:
    """The axes of ``metrics`` tell the kind of cell; see `packed_metrics`."""

    def generate(*call: Any) -> None:
        code, fields = _Batch(*call, dim=2 + (metrics.ndim > 3)), []  # type: ignore[misc]
        (points, width, _), is_uniform = code.curl.shape, metrics.ndim % 2 == 0
        count, packed = width * (width + 1) // 2, np.zeros((width, width), dtype=int)
        packed[np.triu_indices(width)] = packed.T[np.triu_indices(width)] = range(count)
        entries, fluxes = code.data(1, count * (1 if is_uniform else points)), code.curls(3)
        for point in range(points):
            flux, first = [next(fluxes) for _ in packed], 0 if is_uniform else point * count
            fields += [
                code.sum([code.load(entries, first + int(k)) for k in row], flux) for row in packed
            ]
        code.add_forces(4, fields, weighted=True)

    return types.void(table, metrics, types.intp, x, y), generate


@intrinsic
def curl_batch(typing_context: Any, table: Any, curls: Any, batch: Any, x: Any, row: Any) -> Any:
    """Write ``C x`` of one batch into a row of an array like that of `write_curls`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Batch(context, builder, signature, arguments, dim=curls.ndim - 1)
        data = code.data(1, code.curl[..., 0].size, arguments[4])
        for k, flux in enumerate(code.curls(3)):
            builder.store(flux, code.address(data, k), align=8)

    return types.void(table, curls, types.intp, x, types.intp), generate


def _forces(*, weighted: bool) -> Any:
    """What adds ``C^T`` times a row of such an array, with or without the points' weights."""

    @intrinsic
    def add(typing_context: Any, table: Any, fields: Any, batch: Any, y: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            code = _Batch(context, builder, signature, arguments, dim=fields.ndim - 1)
            data = code.data(1, count := code.curl[..., 0].size, arguments[4])
            code.add_forces(3, [code.load(data, k) for k in range(count)], weighted=weighted)

        return types.void(table, fields, types.intp, y, types.intp), generate

    return add


_force_batch, weighted_force_batch = _forces(weighted=False), _forces(weighted=True)


@kernel
def write_curls(table: Array, x: Array, curls: Array) -> None:
    """``C x``, shape (batches, points, components, lanes); on triangles with no components."""
    for batch in range(len(table)):
        curl_batch(table, curls, batch, x, batch)


@kernel
def add_forces(table: Array, fields: Array, y: Array) -> None:
    """Add ``C^T`` times such an array, and clear that."""
    for batch in range(len(table)):
        _force_batch(table, fields, batch, y, batch)
        fields[batch] = 0.0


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
