"""Named tuples that kernels pass by reference.

Numba passes a tuple by value, and an array as seven words or more. A call with two tuples of
twenty arrays would have some 300 arguments, which take longer to compile than all the arithmetic.
"""

import hashlib
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Class = TypeVar("Class", bound=type)
_SIZES: dict[Any, int] = {}


class _Record(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, members: dict[str, Any]) -> None:
        self.members = members
        super().__init__(f"{name}({', '.join(f'{k}: {v}' for k, v in members.items())})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return f"record{hashlib.sha256(self.name.encode()).hexdigest()[:16]}", ()


def by_reference(cls: Class) -> Class:
    """Kernels can then read the fields of this named tuple, but not make or unpack one."""

    def type_of(value: Any, context: Any) -> _Record:
        members = {name: typeof_impl(getattr(value, name), context) for name in value._fields}
        return _Record(cls.__name__, members)

    typeof_impl.register(cls)(type_of)
    return cls


@register_model(_Record)
class _Address(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, record: _Record) -> None:
        super().__init__(manager, record, cgutils.voidptr_t)


def _member(context: Any, builder: Any, record: _Record, address: Any, name: str) -> Any:
    names = list(record.members)
    offset = sum(_size(context, record.members[other]) for other in names[: names.index(name)])
    kind = context.get_value_type(record.members[name])
    return builder.bitcast(builder.gep(address, [cgutils.intp_t(offset)], True), kind.as_pointer())


def _size(context: Any, kind: Any) -> int:
    """In bytes, rounded up to whole words."""
    if kind not in _SIZES:
        _SIZES[kind] = -(-context.get_abi_sizeof(context.get_value_type(kind)) // 8) * 8
    return _SIZES[kind]


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:
        return record.members.get(name)


def _read(context: Any, builder: Any, record: _Record, address: Any, name: str) -> Any:
    value = builder.load(_member(context, builder, record, address, name))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _unbox(record: _Record, value: Any, c: Any) -> Any:
    words = sum(_size(c.context, kind) for kind in record.members.values()) // 8
    room = cgutils.alloca_once(c.builder, ir.ArrayType(cgutils.intp_t, words))
    address, has_failed = c.builder.bitcast(room, cgutils.voidptr_t), cgutils.false_bit
    for place, (name, kind) in enumerate(record.members.items()):
        item = c.pyapi.tuple_getitem(value, place)
        member = _member(c.context, c.builder, record, address, name)
        if isinstance(kind, types.Array):
            code = c.pyapi.numba_array_adaptor(item, c.builder.bitcast(member, cgutils.voidptr_t))
            is_error = cgutils.is_not_null(c.builder, code)
        else:
            native = c.unbox(kind, item)
            c.builder.store(native.value, member)
            is_error = native.is_error
        has_failed = c.builder.or_(has_failed, is_error)
    return NativeValue(address, is_error=has_failed)


lower_getattr_generic(_Record)(_read)
unbox(_Record)(_unbox)
