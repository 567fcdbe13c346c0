"""Numba's lowering, with less LLVM code for variables, loops, arithmetic and indexing.

LLVM's time follows the length of what it is given. Whatever has no shortcut here is Numba's own.
"""

import operator
from typing import Any, NamedTuple

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, lowering

from grabp_dist._blocks.compiler.inference import extreme_of, is_element_index

_WORD = llvm.IntType(64)
_OPERATIONS: dict[Any, Any] = {}


class _Loop(NamedTuple):
    start: Any  # Once the loop has begun, this is the address of its counter.
    stop: Any
    step: Any


class KernelLowering(lowering.Lower):  # type: ignore[misc]
    def init(self) -> None:
        self._on_stack = _variables_on_stack(self.blocks, self.firstblk)
        self._values: dict[str, Any] = {}
        self._seen_in_block: dict[Any, Any] = {}

    def pre_lower(self) -> None:
        super().pre_lower()
        if not self.fndesc.inline:  # Each inlined copy would be optimised anew.
            self.function.attributes.add("noinline")

    def lower_block(self, block: Any) -> None:
        self._seen_in_block.clear()
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            elif isinstance(statement, ir.StaticSetItem):
                operands = statement.target, statement.index_var, statement.value
                self.lower_setitem(*operands, self.fndesc.calltypes[statement])
            else:
                self.lower_inst(statement)

    def loadvar(self, name: str) -> Any:
        if name in self._values:
            return self._values[name]
        if name not in self._seen_in_block:
            self._seen_in_block[name] = self.builder.load(self.getvar(name))
        return self._seen_in_block[name]

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if isinstance(value, tuple) or name not in self._on_stack:
            self._values[name] = value
        else:
            self.builder.store(value, self.getvar(name))
            self._seen_in_block[name] = value

    def getvar(self, name: str) -> Any:
        if name not in self.varmap:
            self.varmap[name] = self._slot(self.context.get_value_type(self.typeof(name)))
        return self.varmap[name]

    def _slot(self, kind: Any) -> Any:
        with self.builder.goto_block(self.entry_block):
            return self.builder.alloca(kind)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("getiter", "iternext", "pair_first", "pair_second"):
            if isinstance(value := self.loadvar(expr.value.name), tuple):
                return self._lower_loop(expr.op, value)
        elif expr.op == "getattr":
            kind = self.typeof(expr.value.name)
            if isinstance(kind, types.Module) and not isinstance(resty, types.Number):
                return self.context.get_dummy_value()
            if isinstance(kind, types.Array) and expr.attr == "size":
                return self._cast(self._member(expr.value, "nitems"), types.intp, resty)
        elif expr.op == "static_getitem":
            kind = self.typeof(expr.value.name)
            if isinstance(kind, types.Array):
                signature = self.fndesc.calltypes[expr]
                return self.lower_getitem(resty, expr, expr.value, expr.index_var, signature)
            if isinstance(kind, types.BaseTuple) and isinstance(expr.index, int):
                items = self.loadvar(expr.value.name)
                item = self.builder.extract_value(items, expr.index % len(kind))
                return self._cast(item, kind[expr.index], resty)
        return super().lower_expr(resty, expr)

    def _lower_loop(self, op: str, value: Any) -> Any:
        builder = self.builder
        if op == "getiter":
            builder.store(value.start, counter := self._slot(value.start.type))
            return value._replace(start=counter)
        if op != "iternext":
            return value[op == "pair_second"]
        counter = builder.load(value.start)
        builder.store(builder.add(counter, value.step, flags=["nsw"]), value.start)
        goes_on = builder.icmp_signed("<", counter, value.stop)
        if not _is_at_least(value.step, 1):
            rises = builder.icmp_signed(">", value.step, counter.type(0))
            goes_on = builder.select(rises, goes_on, builder.icmp_signed(">", counter, value.stop))
        return counter, goes_on

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        is_square = op is operator.pow and self.typeof(expr.rhs.name) == types.literal(2)
        if is_square and isinstance(signature.return_type, types.Float):
            base = self._cast_var(expr.lhs, signature.return_type)
            return self._cast(self.builder.fmul(base, base), signature.return_type, resty)
        if op is operator.pow:
            return super().lower_binop(resty, expr, op)
        if (op, signature.args) not in _OPERATIONS:
            typing = self.context.typing_context
            function = typing.resolve_value_type(op)
            exact = function.get_call_type(typing, signature.args, {})
            _OPERATIONS[op, signature.args] = self.context.get_function(function, exact)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        result = _OPERATIONS[op, signature.args](self.builder, operands)
        return self._cast(result, signature.return_type, resty)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        signature, builder = self.fndesc.calltypes[expr], self.builder
        if isinstance(resty, types.RangeType):
            limits = [self._cast_var(argument, resty.dtype) for argument in expr.args]
            zero, one = limits[0].type(0), limits[0].type(1)
            return _Loop(*[zero, *limits, one][len(limits) > 1 :][:3])
        if not (comparison := extreme_of(self.typeof(expr.func.name), signature.args)):
            return super().lower_call(resty, expr)
        kind, compare = signature.return_type, builder.fcmp_ordered
        if isinstance(kind, types.Integer):
            compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
        best, *others = (self._cast_var(argument, kind) for argument in expr.args)
        for other in others:
            best = builder.select(compare(comparison, other, best), other, best)
        return self._cast(best, kind, resty)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind, index_kind = self.typeof(value.name), self.typeof(index.name)
        if is_element_index(kind, index_kind):
            address, alignment = self._address(value, index), None if kind.aligned else 1
            item = self.context.unpack_value(self.builder, kind.dtype, address, alignment)
            return self._cast(item, kind.dtype, resty)
        is_matrix = isinstance(kind, types.Array) and kind.ndim == 2
        if is_matrix and isinstance(index_kind, types.Integer):
            return self._row(resty, value, index)
        return super().lower_getitem(resty, expr, value, index, signature)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind = self.typeof(target_var.name)
        if not is_element_index(kind, self.typeof(index_var.name)):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        item, address = self._cast_var(value_var, kind.dtype), self._address(target_var, index_var)
        alignment = None if kind.aligned else 1
        return self.context.pack_value(self.builder, kind.dtype, item, address, alignment)

    def _row(self, kind: Any, matrix: Any, index: Any) -> Any:
        model, length = self.context.data_model_manager[kind], self._member(matrix, "shape", 1)
        row = model.get_value_type()(None)
        for value, name, *axis in (
            (self._address(matrix, index), "data"),
            (length, "nitems"),
            (self._member(matrix, "itemsize"), "itemsize"),
            (length, "shape", 0),
            (self._member(matrix, "strides", 1), "strides", 0),
        ):
            row = self.builder.insert_value(row, value, [model.get_field_position(name), *axis])
        return row

    def _address(self, array: Any, index: Any) -> Any:
        """That of an element, or of the first one in a row."""
        builder, kind = self.builder, self.typeof(array.name)
        axes = [(self.typeof(index.name), self.loadvar(index.name))]
        if isinstance(axes[0][0], types.BaseTuple):
            axes = list(zip(axes[0][0], cgutils.unpack_tuple(builder, axes[0][1]), strict=True))
        address = self._member(array, "data")
        for axis, (place_kind, place) in enumerate(axes):
            place = self._cast(place, place_kind, types.intp if place_kind.signed else types.uintp)
            if place_kind.signed and not _is_at_least(place, 0):
                wrapped = builder.add(place, self._member(array, "shape", axis))
                place = builder.select(builder.icmp_signed("<", place, _WORD(0)), wrapped, place)
            if kind.layout == "C":
                for later in range(axis + 1, kind.ndim):
                    place = builder.mul(place, self._member(array, "shape", later))
                address = builder.gep(address, [place])
            else:
                offset = builder.mul(place, self._member(array, "strides", axis))
                address = cgutils.pointer_add(builder, address, offset)
        return address

    def _member(self, array: Any, name: str, *axis: int) -> Any:
        value = self.loadvar(array.name)
        if (key := (id(value), name, axis)) not in self._seen_in_block:
            model = self.context.data_model_manager[self.typeof(array.name)]
            member = self.builder.extract_value(value, [model.get_field_position(name), *axis])
            self._seen_in_block[key] = member
        return self._seen_in_block[key]

    def _cast(self, value: Any, source: Any, target: Any) -> Any:
        return self.context.cast(self.builder, value, source, target)


def _variables_on_stack(blocks: Any, first: int) -> set[str]:
    """All but those with one assignment, which is in the first block or in that of every use."""
    homes: dict[str, int] = {}
    on_stack = set()
    for label, block in blocks.items():
        for statement in block.body:
            target = statement.target if isinstance(statement, ir.Assign) else None
            for used in statement.list_vars():
                if used is not target and homes.get(used.name) not in (label, first):
                    on_stack.add(used.name)
            if target is not None:
                if target.name in homes:
                    on_stack.add(target.name)
                homes[target.name] = label
    return on_stack


def _is_at_least(value: Any, least: int) -> bool:
    return isinstance(value, llvm.Constant) and value.constant >= least
