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
_PLACES = ir.Constant(ir.VectorType(_INT64, _LANES), list(range(_LANES)))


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


@intrinsic
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """The place of the lowest one that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.uint64(types.uint64), emit


@intrinsic
def multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, fused if the processor can. The compiler would fuse it in some callers only."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64"), args
        )

    return types.float64(types.float64, types.float64, types.float64), emit


def _load(builder: Any, kind: Any, array: Any, start: Any, mask: Any) -> Any:
    """Eight entries as doubles; lanes outside the mask are zero, and are not touched."""
    dtype, real = kind.dtype, isinstance(kind.dtype, types.Float)
    scalar = {32: ir.FloatType(), 64: ir.DoubleType()}[dtype.bitwidth] if real else None
    vector = ir.VectorType(scalar or ir.IntType(dtype.bitwidth), _LANES)
    name = f"v{_LANES}{'f' if real else 'i'}{dtype.bitwidth}"
    if kind.layout == "A":
        stride = builder.extract_value(array.strides, 0)
        first = builder.add(builder.ptrtoint(array.data, _INT64), builder.mul(start, stride))
        offsets = builder.mul(_PLACES, _everywhere(builder, stride))
        source = builder.add(_everywhere(builder, first), offsets)
        source = builder.inttoptr(source, ir.VectorType(vector.element.as_pointer(), _LANES))
        name, mask = f"gather.{name}.v{_LANES}p0", mask or _below(builder, _INT64(_LANES))
    else:
        source = builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())
        name = f"load.{name}.p0"
    if mask is None:
        lanes = builder.load(source, align=1, typ=vector)
    else:
        signature = ir.FunctionType(vector, [source.type, _INT32, mask.type, vector])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.masked.{name}")
        lanes = builder.call(function, [source, _INT32(1), mask, ir.Constant(vector, None)])
    if real:
        return lanes if dtype.bitwidth == 64 else builder.fpext(lanes, _DOUBLES)
    return (builder.sitofp if dtype.signed else builder.uitofp)(lanes, _DOUBLES)


def _everywhere(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(_PLACES.type, None), value, _INT32(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INT32, _LANES), None))


def _below(builder: Any, count: Any) -> Any:
    """The mask of the first `count` lanes."""
    return builder.icmp_signed("<", _PLACES, _everywhere(builder, count))


def _total(builder: Any, sums: list[Any]) -> Any:
    lanes = builder.fadd(*(builder.load(partial) for partial in sums))
    for half in (4, 2, 1):
        order = ir.Constant(ir.VectorType(_INT32, _LANES), [k ^ half for k in range(_LANES)])
        lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, order))
    return builder.extract_element(lanes, _INT32(0))


def _emit_sums(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kinds, upcoming = signature.args[:2], args[2:]
    arrays = [context.make_array(kinds[k])(context, builder, args[k]) for k in range(2)]
    size, bits = arrays[0].nitems, kinds[0].dtype.bitwidth
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_DOUBLES, [_DOUBLES] * 3), f"llvm.fmuladd.v{_LANES}f64"
    )
    sums = [[cgutils.alloca_once_value(builder, _ZEROS) for _ in "ab"] for _ in range(3)]

    def accumulate(base: Any, half: int, masked: bool) -> None:
        start = builder.add(base, _INT64(half * _LANES))
        if upcoming and (half == 0 or bits == 64):
            _emit_prefetch(builder, builder.add(upcoming[0], builder.mul(start, _INT64(bits // 8))))
        mask = _below(builder, builder.sub(size, start)) if masked else None
        left, right = (_load(builder, kinds[k], arrays[k], start, mask) for k in range(2))
        terms = builder.fmul(left, right)
        for total, pair in zip(sums, ((left, right), (left, left), (terms, terms)), strict=True):
            builder.store(builder.call(fused, [*pair, builder.load(total[half])]), total[half])

    whole = builder.and_(size, _INT64(-_STRIDE))
    with cgutils.for_range_slice(builder, _INT64(0), whole, _INT64(_STRIDE)) as (base, _):
        accumulate(base, 0, masked=False)
        accumulate(base, 1, masked=False)
    accumulate(whole, 0, masked=True)
    with builder.if_then(builder.icmp_signed(">", builder.sub(size, whole), _INT64(_LANES))):
        accumulate(whole, 1, masked=True)
    results = [_total(builder, halves) for halves in sums]
    return context.make_tuple(builder, signature.return_type, results)


@intrinsic
def row_sums(typing_context: Any, row: Any, x: Any) -> Any:
    """row.x, row.row, and the sum of the squared terms of row.x. Those not used cost nothing."""
    return types.UniTuple(types.float64, 3)(row, x), _emit_sums


@intrinsic
def prefetching_row_sums(typing_context: Any, row: Any, x: Any, upcoming: Any) -> Any:
    """The same, while as many bytes at the address `upcoming` are fetched."""
    return types.UniTuple(types.float64, 3)(row, x, types.int64), _emit_sums
