"""Four doubles as one value in a Numba kernel.

A block has 10 to 40 rows, too few for LLVM's loop vectoriser to pay. These helpers vectorise
across a row's components instead; LLVM maps them to whatever registers the processor has. They use
Numba's documented low-level extension interface, which only this file imports.
"""

from typing import Any

import numpy as np

from ._jit import numba_failure
from ._types import Array

try:
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic, models, register_model
except ImportError as error:
    raise numba_failure(str(error)) from error

LANES = 4

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)


class _Quad(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Quad")


@register_model(_Quad)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


_QUAD = _Quad()


def aligned_zeros(*shape: int) -> Array:
    """An array in which no four doubles straddle two cache lines."""
    room = np.zeros(np.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: np.prod(shape)].reshape(shape)


def simd_batches(rows: Array) -> Array:
    """Interleave rows four at a time: from (rows, ...) to (batches, ..., lanes), padded with 0."""
    padded = np.pad(rows, [(0, -len(rows) % LANES), *[(0, 0)] * (rows.ndim - 1)])
    batches = padded.reshape(len(padded) // LANES, LANES, *rows.shape[1:])
    return np.ascontiguousarray(np.moveaxis(batches, 1, -1))


def from_simd_batches(batches: Array, count: int) -> Array:
    """Return the first rows of an array from `simd_batches`, in their own shape."""
    return np.moveaxis(batches, -1, 1).reshape(LANES * len(batches), *batches.shape[1:-1])[:count]


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), kind.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Lanes of a vector; numbers from 4 up give zero."""
    order = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(vector, ir.Constant(VECTOR, None), order)


@intrinsic
def load(typing_context: Any, array: Any, position: Any) -> Any:
    """The four doubles from a flat position of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, VECTOR), align=8)

    return (_QUAD(array, types.intp), generate) if array.dtype == types.float64 else None


@intrinsic
def load_one(typing_context: Any, array: Any, position: Any) -> Any:
    """The double at a flat position of a contiguous array, in all four lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.DoubleType())
        return broadcast(builder, builder.load(address))

    return (_QUAD(array, types.intp), generate) if array.dtype == types.float64 else None


@intrinsic
def load_three(typing_context: Any, array: Any, position: Any, stride: Any) -> Any:
    """What `load_one` gives at three positions that are a stride apart, as a tuple."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments, ir.DoubleType())
        offsets = (builder.mul(arguments[2], arguments[2].type(k)) for k in range(3))
        values = [broadcast(builder, builder.load(builder.gep(first, [k]))) for k in offsets]
        return context.make_tuple(builder, signature.return_type, values)

    signature = types.UniTuple(_QUAD, 3)(array, types.intp, types.intp)
    return (signature, generate) if array.dtype == types.float64 else None


@intrinsic
def load_singles(typing_context: Any, array: Any, position: Any) -> Any:
    """The four floats from a flat position of a contiguous array, as doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        singles = ir.VectorType(ir.FloatType(), LANES)
        address = _address(context, builder, signature, arguments, singles)
        return builder.fpext(builder.load(address, align=4), VECTOR)

    return (_QUAD(array, types.intp), generate) if array.dtype == types.float32 else None


@intrinsic
def store(typing_context: Any, array: Any, position: Any, quad: Any) -> Any:
    """Write four doubles from a flat position."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, VECTOR)
        builder.store(arguments[2], address, align=8)

    return (
        (types.void(array, types.intp, _QUAD), generate) if array.dtype == types.float64 else None
    )


def _scattered(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    data, rows = (
        context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1)
    )
    return scattered(builder, data, builder.gep(rows, [arguments[2]]))


def scattered(builder: Any, data: Any, rows: Any) -> list[Any]:
    """The addresses of the doubles that four unsigned 32-bit indices name."""
    indices = (builder.load(builder.gep(rows, [_INT(lane)])) for lane in range(4))
    return [builder.gep(data, [builder.zext(index, ir.IntType(64))]) for index in indices]


def gathered(builder: Any, addresses: list[Any]) -> Any:
    """The doubles at four addresses, as one value."""
    quad = ir.Constant(VECTOR, None)
    for lane, address in enumerate(addresses):
        quad = builder.insert_element(quad, builder.load(address), _INT(lane))
    return quad


def broadcast(builder: Any, value: Any) -> Any:
    """Emit the code that puts one double into all four lanes."""
    single = builder.insert_element(ir.Constant(VECTOR, None), value, _INT(0))
    return _shuffle(builder, single, [0, 0, 0, 0])


def add_to(builder: Any, addresses: list[Any], quad: Any) -> None:
    """Add each lane at its address, one after another, since two may be the same."""
    for lane, address in enumerate(addresses):
        value = builder.extract_element(quad, _INT(lane))
        builder.store(builder.fadd(builder.load(address), value), address)


@intrinsic
def gather(typing_context: Any, array: Any, rows: Any, position: Any) -> Any:
    """The entries of a contiguous array that four indices from a flat position name."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return gathered(builder, _scattered(context, builder, signature, arguments))

    return (_QUAD(array, rows, types.intp), generate) if array.dtype == types.float64 else None


@intrinsic
def scatter_add(typing_context: Any, array: Any, rows: Any, position: Any, quad: Any) -> Any:
    """Add to the entries that `gather` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        add_to(builder, _scattered(context, builder, signature, arguments), arguments[3])

    return (
        (types.void(array, rows, types.intp, _QUAD), generate)
        if array.dtype == types.float64
        else None
    )


@intrinsic
def prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    """Ask for the cache line of a flat position, which may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])

    return types.void(array, types.intp), generate


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """A number in all four lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return broadcast(builder, arguments[0])

    return _QUAD(types.float64), generate


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c`` in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return _QUAD(_QUAD, _QUAD, _QUAD), generate


@intrinsic
def add(typing_context: Any, a: Any, b: Any) -> Any:
    """``a + b`` in each lane, never fused with a product, so that it commutes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments)

    return _QUAD(_QUAD, _QUAD), generate


@intrinsic
def with_last(typing_context: Any, quad: Any, value: Any) -> Any:
    """The first three lanes, and a number in the fourth."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.insert_element(arguments[0], arguments[1], _INT(3))

    return _QUAD(_QUAD, types.float64), generate


@intrinsic
def lane_sum(typing_context: Any, quad: Any) -> Any:
    """The sum of the four lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = builder.fadd(*(_shuffle(builder, arguments[0], half) for half in ([0, 1], [2, 3])))
        return builder.fadd(*(builder.extract_element(pairs, _INT(lane)) for lane in (0, 1)))

    return types.float64(_QUAD), generate
