"""Type inference that asks Numba each question once."""

import operator
from typing import Any

from numba import types
from numba.core.typing import signature

_EXTREMES: dict[Any, str] = {max: ">", min: "<"}
_ANSWERS: dict[Any, Any] = {}


def is_element_index(array: Any, index: Any) -> bool:
    """Whether `array[index]` is one number."""
    axes = index.types if isinstance(index, types.BaseTuple) else [index]
    is_whole = all(isinstance(axis, types.Integer) for axis in axes)
    return isinstance(array, types.Array) and is_whole and len(axes) == array.ndim


def extreme_of(function: Any, arguments: Any) -> str | None:
    """For `max` or `min` of numbers, the comparison by which a later one wins."""
    if len(arguments) > 1 and all(isinstance(a, types.Integer | types.Float) for a in arguments):
        return _EXTREMES.get(getattr(function, "typing_key", None))
    return None


class RememberingContext:
    """Wraps a typing context, which would try each of its templates at every use of an operator.

    Constants count as plain numbers, so that a callee is not compiled again for each of them.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        arguments = tuple(map(types.unliteral, arguments))
        if extreme_of(function, arguments):
            common = self._context.unify_types(*arguments)
            return signature(common, *[common] * len(arguments))
        if function is operator.getitem and is_element_index(*arguments):
            return signature(arguments[0].dtype, *arguments)
        question = (function, arguments, *dict(keywords).items())
        if question not in _ANSWERS:
            _ANSWERS[question] = self._context.resolve_function_type(function, arguments, keywords)
        return _ANSWERS[question]

    def resolve_setitem(self, array: Any, index: Any, value: Any) -> Any:
        index, value = types.unliteral(index), types.unliteral(value)
        is_number = isinstance(value, types.Integer | types.Float | types.Boolean)
        if is_number and is_element_index(array, index) and array.mutable:
            return signature(types.none, array, index, array.dtype)
        return self._ask("resolve_setitem", array, index, value)

    def resolve_static_setitem(self, array: Any, index: Any, value: Any) -> Any:
        return None  # The caller then asks about the index's type, which has fewer cases.

    def resolve_static_getitem(self, value: Any, index: Any) -> Any:
        if not isinstance(value, types.Array):
            return self._context.resolve_static_getitem(value, index)
        return None

    def resolve_getattr(self, owner: Any, name: str) -> Any:
        return self._ask("resolve_getattr", owner, name)

    def _ask(self, *question: Any) -> Any:
        if question not in _ANSWERS:
            _ANSWERS[question] = getattr(self._context, question[0])(*question[1:])
        return _ANSWERS[question]
