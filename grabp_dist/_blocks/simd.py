"""The dense inner loop, written as LLVM vectors.

Left to itself the compiler picks an order of summation to suit each processor and each caller,
and it will not prefetch inside a vectorised loop. Fixing the order keeps iterates the same on
every worker; prefetching keeps memory busy while the arithmetic runs.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from grabp_dist._blocks.jit import intrinsic

_LANES = 8
_STRIDE = 2 * _LANES  # two sums at once hide the latency of one
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), _LANES)
_ZEROS = ir.Constant(_DOUBLES, None)


def _emit_prefetch(builder: Any, address: Any) -> None:
    pointer = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
    builder.call(function, [builder.inttoptr(address, pointer), _INT32(0), _INT32(3), _INT32(1)])


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """A hint that this address will soon be read. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _emit_prefetch(builder, args[0])
        return context.get_dummy_value()

    return types.void(types.int64), emit


@intrinsic
def larger(typing_context: Any, a: Any, b: Any) -> Any:
    """Of two floats. Storing `max` over one of them compiles to a masked store, which is slow."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.maxnum.f64"), args
        )

    return types.float64(types.float64, types.float64), emit


def _load(builder: Any, data: Any, start: Any, dtype: Any, mask: Any = None) -> Any:
    """Eight entries as doubles; lanes outside the mask are zero, and are not touched."""
    real = isinstance(dtype, types.Float)
    scalar = {32: ir.FloatType(), 64: ir.DoubleType()}[dtype.bitwidth] if real else None
    kind = ir.VectorType(scalar or ir.IntType(dtype.bitwidth), _LANES)
    pointer = builder.bitcast(builder.gep(data, [start]), kind.as_pointer())
    if mask is None:
        lanes = builder.load(pointer, align=1, typ=kind)
    else:
        name = f"llvm.masked.load.v{_LANES}{'f' if real else 'i'}{dtype.bitwidth}.p0"
        signature = ir.FunctionType(kind, [pointer.type, _INT32, mask.type, kind])
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        lanes = builder.call(function, [pointer, _INT32(1), mask, ir.Constant(kind, None)])
    if real:
        return lanes if dtype.bitwidth == 64 else builder.fpext(lanes, _DOUBLES)
    return (builder.sitofp if dtype.signed else builder.uitofp)(lanes, _DOUBLES)


def _below(builder: Any, count: Any) -> Any:
    """The mask of the first `count` lanes."""
    kind = ir.VectorType(_INT64, _LANES)
    one = builder.insert_element(ir.Constant(kind, None), count, _INT32(0))
    everywhere = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INT32, _LANES), None))
    return builder.icmp_signed("<", ir.Constant(kind, list(range(_LANES))), everywhere)


def _total(builder: Any, sums: list[Any]) -> Any:
    lanes = builder.fadd(*(builder.load(partial) for partial in sums))
    for half in (4, 2, 1):
        order = ir.Constant(ir.VectorType(_INT32, _LANES), [k ^ half for k in range(_LANES)])
        lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, order))
    return builder.extract_element(lanes, _INT32(0))


@intrinsic
def dot_and_squares(typing_context: Any, row: Any, x: Any, upcoming: Any) -> Any:
    """row.x and row.row for contiguous vectors, while as many bytes at `upcoming` are fetched.

    The compiler drops the second sum where it is not used.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entries = context.make_array(row)(context, builder, args[0])
        point = context.make_array(x)(context, builder, args[1])
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_DOUBLES, [_DOUBLES] * 3), f"llvm.fmuladd.v{_LANES}f64"
        )
        dots, squares = ([cgutils.alloca_once_value(builder, _ZEROS) for _ in "ab"] for _ in "ab")

        def accumulate(base: Any, masked: bool) -> None:
            for half in range(2):
                start = builder.add(base, _INT64(half * _LANES))
                if half == 0 or row.dtype.bitwidth == 64:
                    offset = builder.mul(start, _INT64(row.dtype.bitwidth // 8))
                    _emit_prefetch(builder, builder.add(args[2], offset))
                mask = _below(builder, builder.sub(entries.nitems, start)) if masked else None
                left = _load(builder, entries.data, start, row.dtype, mask)
                right = _load(builder, point.data, start, x.dtype, mask)
                for total, other in ((dots[half], right), (squares[half], left)):
                    builder.store(builder.call(fused, [left, other, builder.load(total)]), total)

        whole = builder.and_(entries.nitems, _INT64(-_STRIDE))
        with cgutils.for_range_slice(builder, _INT64(0), whole, _INT64(_STRIDE)) as (base, _):
            accumulate(base, masked=False)
        accumulate(whole, masked=True)
        results = [_total(builder, dots), _total(builder, squares)]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float64, 2)(row, x, types.int64), emit
