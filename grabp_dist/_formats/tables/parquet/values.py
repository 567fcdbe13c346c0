"""A column of any Arrow type as numbers, or as the text that the column rules look at."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from grabp_dist._formats.tables.cells import TRUTH_VALUES, parse_sense
from grabp_dist._formats.text.number import LineError, parse_number


class CellError(ValueError):
    """What is wrong with a cell. The reader adds the file and the column."""

    def __init__(self, row: int, cause: object) -> None:
        super().__init__(cause)
        self.row = row


def is_numeric(kind: Any) -> bool:
    kind = _value_type(kind)
    checks = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null
    return any(check(kind) for check in checks)


def is_string(kind: Any) -> bool:
    checks = types.is_string, types.is_large_string, types.is_string_view
    return any(check(_value_type(kind)) for check in checks)


def is_nested(kind: Any) -> bool:
    return bool(types.is_nested(_value_type(kind)))


def is_list_of_numbers(kind: Any) -> bool:
    checks = types.is_list, types.is_large_list, types.is_fixed_size_list
    kind = _value_type(kind)
    return any(check(kind) for check in checks) and is_numeric(kind.value_type)


def list_lengths(column: Any) -> list[int | None]:
    lengths: list[int | None] = getattr(column, "storage", column).value_lengths().to_pylist()
    return lengths


def fits_float32(kind: Any) -> bool:
    kind = _value_type(_value_type(kind).value_type if is_list_of_numbers(kind) else kind)
    if types.is_floating(kind):
        return bool(kind.bit_width <= 32)
    return bool(types.is_boolean(kind) or (types.is_integer(kind) and kind.bit_width <= 16))


def as_cells(column: Any) -> list[str]:
    return ["" if value is None else str(value).strip() for value in column.to_pylist()]


def as_coefficients(column: Any) -> Any:
    values = _as_numbers(column)
    _require(np.isfinite(values), values, "a coefficient must be finite")
    return values


def as_rows_of_coefficients(column: Any, width: int) -> Any:
    if not is_list_of_numbers(column.type):
        raise CellError(0, f"holds {column.type}, but lists of numbers in other files")
    if column.null_count:
        raise _null(column)
    lists = getattr(column, "storage", column)
    lengths = lists.value_lengths().to_numpy()
    for row in np.flatnonzero(lengths != width)[:1]:
        raise CellError(int(row), f"is a list of {lengths[row]}, but the first ones have {width}")
    try:
        return as_coefficients(lists.flatten()).reshape(-1, width)
    except CellError as error:
        raise CellError(error.row // width, f"entry {error.row % width} {error}") from None


def as_sides(column: Any) -> Any:
    values = _as_numbers(column)
    _require(~np.isnan(values), values, "a side must be a number")
    return values


def _require(is_good: Any, values: Any, rule: str) -> None:
    if not is_good.all():
        row = int(is_good.argmin())
        raise CellError(row, f"is {values[row]}, but {rule}")


def _as_numbers(column: Any) -> Any:
    """A NumPy array, which shares the column's memory if it can."""
    if column.null_count:
        raise _null(column)
    if types.is_floating(column.type) or types.is_integer(column.type):
        return column.to_numpy()
    if types.is_dictionary(column.type):
        return _as_numbers(column.dictionary_decode())
    if types.is_boolean(column.type):
        return column.to_numpy(zero_copy_only=False)
    # Decimals too go by their digits, as Arrow's own cast does not give the nearest float64.
    if types.is_decimal(column.type) or is_string(column.type):
        text = column.cast(pa.string())
        try:
            if np.isfinite(values := text.cast(pa.float64()).to_numpy()).all():
                return values
        except pa.ArrowInvalid:
            pass
        return _parsed(text, _parse_value)
    raise CellError(0, f"holds {column.type}, not a number")


def as_senses(column: Any) -> Any:
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count:
        raise _null(column)
    return _parsed(column.cast(pa.string()), parse_sense)


def _parse_value(cell: str) -> float:
    return TRUTH_VALUES[cell.lower()] if cell.lower() in TRUTH_VALUES else parse_number(cell)


def _parsed(text: Any, parse: Callable[[str], float]) -> Any:
    """Each distinct text is parsed once, in the order in which they first appear."""
    encoded = text.dictionary_encode()
    codes, values = encoded.indices.to_numpy(), []
    for code, cell in enumerate(as_cells(encoded.dictionary)):
        try:
            values.append(parse(cell))
        except LineError as error:
            raise CellError(int(np.argmax(codes == code)), error) from None
    return np.array(values, np.float64)[codes]


def _null(column: Any) -> CellError:
    row = int(np.argmax(column.is_null().to_numpy(zero_copy_only=False)))
    return CellError(row, "is null; fill it, or drop the row")


def _value_type(kind: Any) -> Any:
    if types.is_nested(getattr(kind, "storage_type", pa.null())):
        return kind.storage_type
    return kind.value_type if types.is_dictionary(kind) else kind
