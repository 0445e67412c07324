"""The kernels of the curl-curl product ``C^T M C``, for every element.

The reference curl ``C`` is sparse and the same in all cells, so its entries are compiled in. The
four lanes of a SIMD value hold four cells of one field or, in the *wide* kernel, four fields of one
cell. A ``table`` lists the cells' unknowns as unsigned integers, shape (batches, functions, lanes).
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from ..._jit import kernel
from ..._simd import (
    LANES,
    VECTOR,
    add_to,
    broadcast,
    gathered,
    intrinsic,
    ir,
    prefetch,
    scattered,
    types,
)
from ..._types import Array
from ...elements.catalogue import Element, lookup, lumped_lagrange
from ...elements.nodal import edge_basis
from ...elements.simplex import SIMPLICES
from ...linalg.factoring import factored

_INDEX = ir.IntType(64)

#: After so many batches, what a kernel has read counts as gone from the nearer caches.
_COLD = 200


def flux_rule(element: Element) -> tuple[Array, Array]:
    """Return the barycentric points at which B and the materials are read, and their weights."""
    if element.degree == 1:  # B is constant in a cell
        return element.cell.centroid, np.ones(1)
    return element.points, element.weights


@cache
def reference_curl(element: Element) -> Array:
    """Return each function's curl at the `flux_rule`, shape (points, components, functions)."""
    table = edge_basis(element).derivative("curl").values(flux_rule(element)[0])
    return np.rint(12 * table).transpose(0, 2, 1) / 12  # its entries are whole twelfths


def kernel_key(element: Element) -> tuple[int, int]:
    """Return the two numbers by which kernels know an element: B's components, and its degree."""
    return reference_curl(element).shape[1], element.degree


def element_of_key(components: int, degree: int) -> Element:
    """Undo `kernel_key`."""
    if components == 2:
        return lumped_lagrange(degree)
    return lookup(SIMPLICES[3 if components == 3 else 2], "N1curl", degree)


class _Emitter:
    """Writes the LLVM code for one batch of cells.

    It is made inside an intrinsic whose first arguments are the literal `kernel_key`, the
    table, and the number of the batch. Other arguments are named by their positions.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self._builder = context, builder
        self._types, self._arguments = signature.args, arguments
        element = element_of_key(*(each.literal_value for each in signature.args[:2]))
        self.curl, self._weights = reference_curl(element), flux_rule(element)[1]
        self._unknowns = self.row(2, self.curl.shape[2], arguments[3])

    def row(self, position: int, length: int = 0, number: Any = None) -> Any:
        """Return the address of an array's row, where a row has ``length`` SIMD values."""
        array = self._context.make_array(self._types[position])
        data = array(self._context, self._builder, self._arguments[position]).data
        if number is None:
            return data
        return self._builder.gep(data, [self._builder.mul(number, _INDEX(LANES * length))])

    def address(self, row: Any, index: int) -> Any:
        """Return the address of a row's SIMD value."""
        address = self._builder.gep(row, [_INDEX(LANES * index)])
        return self._builder.bitcast(address, VECTOR.as_pointer())

    def coefficient(self, row: Any, index: int) -> Any:
        """Load a number of each cell from a row."""
        return self._builder.load(self.address(row, index), align=8)

    def _addresses(self, position: int, function: int) -> list[Any]:
        unknowns = self._builder.gep(self._unknowns, [_INDEX(LANES * function)])
        return scattered(self._builder, self.row(position), unknowns)

    def _read(self, position: int, function: int) -> Any:
        return gathered(self._builder, self._addresses(position, function))

    def _add(self, position: int, function: int, value: Any) -> None:
        add_to(self._builder, self._addresses(position, function), value)

    def _sum(self, factors: Any, values: Any, result: Any = None) -> Any:
        """Add products to a result. A factor is a SIMD value, or a number that is compiled in."""
        for factor, value in zip(factors, values, strict=True):
            if isinstance(factor, float):
                factor = ir.Constant(VECTOR, [float(factor)] * LANES)
            term = self._builder.fmul(factor, value, flags=["contract"])
            if result is not None:
                term = self._builder.fadd(result, term, flags=["contract"])
            result = term
        return result

    def _times(self, matrix: Array, entry: Callable[[int], Any]) -> Iterator[Any]:
        """Yield a constant matrix times a vector. Each entry is written late, to save registers."""
        steps, rest = factored(matrix)

        @cache
        def term(k: int) -> Any:
            if k < matrix.shape[1]:
                return entry(k)
            first, second, ratio = steps[k - matrix.shape[1]]
            return self._sum([ratio], [term(second)], term(first))

        for row in rest:
            used = sorted(np.flatnonzero(row).tolist(), key=lambda k: abs(row[k]) != 1)
            yield self._sum(row[used], [term(k) for k in used])

    def curls(self, x: int) -> Iterator[Any]:
        """Yield the components of ``C x`` at each point in turn."""
        matrix = self.curl.reshape(-1, self.curl.shape[2])
        return self._times(matrix, lambda function: self._read(x, function))

    def add_forces(self, fields: list[Any], y: int, *, weighted: bool) -> None:
        """Add ``C^T`` times components like those of `curls`, and the rule's weights, to ``y``."""
        curl = self.curl * self._weights[:, None, None] if weighted else self.curl
        forces = self._times(curl.reshape(len(fields), -1).T, fields.__getitem__)
        for function, force in enumerate(forces):
            self._add(y, function, force)

    def add_product(self, metrics: int, x: int, y: int, *, varies: bool) -> None:
        """Add ``C^T M C x`` to ``y``. Each cell has one metric, or one at each point."""
        points, size, _ = self.curl.shape
        count, packed = size * (size + 1) // 2, np.zeros((size, size), dtype=int)
        packed[np.triu_indices(size)] = packed.T[np.triu_indices(size)] = range(count)
        entries = self.row(metrics, count * points if varies else count, self._arguments[3])
        curls, fields = self.curls(x), []
        for point in range(points):
            flux, first = [next(curls) for _ in range(size)], point * count if varies else 0
            for row in packed:
                factors = [self.coefficient(entries, first + int(k)) for k in row]
                fields.append(self._sum(factors, flux))
        self.add_forces(fields, y, weighted=True)


class _WideEmitter(_Emitter):
    """Writes the code for four fields in one cell of a batch, whose lane is the last argument."""

    def _in_lane(self, row: Any, index: int) -> Any:
        at = self._builder.add(_INDEX(LANES * index), self._arguments[-1])
        return self._builder.load(self._builder.gep(row, [at]))

    def coefficient(self, row: Any, index: int) -> Any:
        return broadcast(self._builder, self._in_lane(row, index))

    def _fields(self, position: int, function: int) -> Any:
        unknown = self._builder.zext(self._in_lane(self._unknowns, function), _INDEX)
        return self.address(self.row(position, 1, unknown), 0)

    def _read(self, position: int, function: int) -> Any:
        return self._builder.load(self._fields(position, function), align=8)

    def _add(self, position: int, function: int, value: Any) -> None:
        result = self._builder.fadd(self._read(position, function), value, flags=["contract"])
        self._builder.store(result, self._fields(position, function), align=8)


@intrinsic(prefer_literal=True)
def _add_product(
    typing_context: Any,
    components: Any,
    degree: Any,
    table: Any,
    batch: Any,
    metrics: Any,
    x: Any,
    y: Any,
    varies: Any,
    is_wide: Any,
    lane: Any,
) -> Any:
    """Add ``C^T M C x`` to ``y`` in one batch or, if it is wide, in one of its cells."""

    def generate(*call: Any) -> None:
        emitter = (_WideEmitter if is_wide.literal_value else _Emitter)(*call)
        emitter.add_product(4, 5, 6, varies=varies.literal_value)

    arguments = components, degree, table, types.intp, metrics, x, y, varies, is_wide, types.intp
    return types.void(*arguments), generate


@intrinsic(prefer_literal=True)
def write_batch_curls(
    typing_context: Any,
    components: Any,
    degree: Any,
    table: Any,
    batch: Any,
    x: Any,
    curls: Any,
    row: Any,
) -> Any:
    """Write one batch's ``C x`` into a row of ``curls``, of (points, components, lanes)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emitter = _Emitter(context, builder, signature, arguments)
        target = emitter.row(5, emitter.curl[..., 0].size, arguments[6])
        for k, curl in enumerate(emitter.curls(4)):
            builder.store(curl, emitter.address(target, k), align=8)

    return types.void(components, degree, table, types.intp, x, curls, types.intp), generate


@intrinsic(prefer_literal=True)
def add_batch_forces(
    typing_context: Any,
    components: Any,
    degree: Any,
    table: Any,
    batch: Any,
    fields: Any,
    row: Any,
    y: Any,
    weighted: Any,
) -> Any:
    """Add to ``y`` one batch's ``C^T`` times a row like that of `write_batch_curls`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emitter = _Emitter(context, builder, signature, arguments)
        given = emitter.row(4, count := emitter.curl[..., 0].size, arguments[5])
        values = [emitter.coefficient(given, k) for k in range(count)]
        emitter.add_forces(values, 6, weighted=weighted.literal_value)

    return types.void(
        components, degree, table, types.intp, fields, types.intp, y, weighted
    ), generate


@kernel
def cold_lines(table: Array, width: int) -> tuple[Array, Array]:
    """List the cache lines of a vector that each batch reads after a long time, or first.

    The processor cannot foresee these, and waiting for them would take most of a product's time.

    Returns:
        Where each batch's part of the list ends; and the first entry in each line.
    """
    rows, shift = table.reshape(len(table), -1), 3 if width == 1 else 1
    seen = np.full((table.max() >> shift) + 1, -_COLD - 1)
    ends, lines, count = np.empty(len(rows), np.uint32), np.empty(rows.size + 1, np.uint32), 0
    for batch in range(len(rows)):
        for unknown in rows[batch]:
            line = unknown >> shift
            lines[count] = 8 * line
            count += seen[line] < batch - _COLD
            seen[line] = batch
        ends[batch] = count
    return ends, lines[:count].copy()


@cache
def product_kernel(
    components: int, degree: int, varies: bool, is_wide: bool
) -> Callable[..., None]:
    """Return the kernel ``(table, metrics, *cold_lines, x, y)`` that adds ``C^T M C x`` to ``y``.

    The metrics are upper triangles, shape (batches, points or 1, entries, lanes).
    """
    points, size, functions = reference_curl(element_of_key(components, degree)).shape
    table_row, cells_in_turn = LANES * functions, LANES if is_wide else 1
    metric_row = LANES * (points if varies else 1) * size * (size + 1) // 2
    ahead = 192 // functions

    @kernel
    def add_product(
        table: Array, metrics: Array, ends: Array, lines: Array, x: Array, y: Array
    ) -> None:
        line = 0
        for batch in range(len(table)):
            for k in range(0, table_row, 16):
                prefetch(table, (batch + ahead) * table_row + k)
            for k in range(0, min(metric_row, 24), 8):
                prefetch(metrics, (batch + ahead) * metric_row + k)
            while degree > 1 and line < ends[min(batch + ahead, len(table) - 1)]:
                prefetch(x, lines[line])
                prefetch(y, lines[line])
                line += 1
            for lane in range(cells_in_turn):
                _add_product(components, degree, table, batch, metrics, x, y, varies, is_wide, lane)

    return add_product


@cache
def curl_kernel(components: int, degree: int) -> Callable[[Array, Array, Array], None]:
    """Return the kernel ``(table, x, curls)`` that overwrites ``curls`` with ``C x``.

    They have the shape (batches, points, components, lanes).
    """

    @kernel
    def write_curls(table: Array, x: Array, curls: Array) -> None:
        for batch in range(len(table)):
            write_batch_curls(components, degree, table, batch, x, curls, batch)

    return write_curls
