"""A compiled scanner for the plain lines that make up nearly all of a large file.

It decides nothing: at anything unusual it gives up, and `number.parse_number` reads the chunk.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir

from grabp_dist._blocks.jit import inlined, intrinsic, kernel
from grabp_dist._core.types import Floats
from grabp_dist._formats.text.decoding import Chunk

# Positions are unsigned, which spares Numba a test for negative indices.
_U = np.uint64
_ONE = _U(1)
_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _PERCENT, _PLUS, _MINUS, _ZERO = map(ord, '\t\n "#%+-0')
_D, _E = map(ord, "de")
_INF = tuple(b"inf")
_LOWER_CASE = 0x20
_NO_BYTE = 256
_MOST_DIGITS = 19  # that always fit in 64 bits
_LEAST_POWER, _GREATEST_POWER = -330, 308
_INFINITY = 0x7FF << 52
_UNDECIDED = _INFINITY + 1


def scan(
    chunk: Chunk, width: int, delimiter: str, decimal_mark: str, has_names: bool
) -> Floats | None:
    """A row of `width` numbers for each line that is not blank, or None."""
    # A number takes two bytes at least, which bounds the room whatever the width.
    rows = min(chunk.line_count, len(chunk.data) // (2 * width))
    bits = np.empty(rows * width, np.uint64)
    mark = ord(decimal_mark) if decimal_mark else _NO_BYTE
    text = np.frombuffer(chunk.data, np.uint8)
    count = _scan(text, width, ord(delimiter), mark, has_names, _POWERS, bits)
    return None if count < 0 else bits[:count].view(np.float64).reshape(-1, width)


def _powers_of_ten() -> Any:
    """For each power, its leading 128 bits (rounded down) and the float64 exponent field."""
    table = []
    for power in range(_LEAST_POWER, _GREATEST_POWER + 1):
        scale = 2048
        scaled = (10**power << scale) if power >= 0 else (1 << scale) // 10**-power
        leading = scaled >> (scaled.bit_length() - 128)
        exponent = scaled.bit_length() - 1 - scale + 1023
        table.append((leading >> 64, leading % 2**64, exponent % 2**64))
    return np.array(table, np.uint64)


_POWERS = _powers_of_ten()


@intrinsic
def _high_product(context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return numba.uint64(numba.uint64, numba.uint64), generate


@intrinsic
def _leading_zeros(context: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return numba.uint64(numba.uint64), generate


@inlined
def _nearest_float(digits: Any, is_cut: bool, top: Any, rest: Any, exponent: Any) -> Any:
    """The bits of the float64 nearest to `digits` times a power of ten (Eisel and Lemire's way).

    The product's leading 128 bits fall short by less than 2, or by less than 17 * 2**64 if digits
    were cut off. That matters only next to a tie, which is left undecided, as are subnormals.
    """
    shift: Any = _leading_zeros(digits)
    digits <<= shift
    carried = _high_product(digits, rest)
    low = digits * top + carried
    high = _high_product(digits, top) + _U(low < carried)
    spare = _U(10) + (high >> _U(63))
    half = _ONE << (spare - _ONE)
    remainder = high & (half + half - _ONE)
    if is_cut:
        if half - _U(18) <= remainder <= half:
            return _U(_UNDECIDED)
    elif remainder + (low >> _U(63)) == half and low + _U(2) <= _U(2):
        if rest:
            return _U(_UNDECIDED)
        if low == 0 and not (high >> spare) & _ONE:  # The product is exact, and ties go to even.
            remainder = _U(0)
    field = exponent + _U(53) + spare - shift
    if field - _ONE >= _U(2045):
        return _U(_UNDECIDED)
    # The mantissa's leading 1 adds to the exponent field, and so does a carry out of rounding.
    return ((field - _ONE) << _U(52)) + (high >> spare) + _U(remainder >= half)


@inlined
def _digits(text: Any, at: Any, value: Any) -> Any:
    """The end of a run of digits, and `value` with them appended."""
    while _U(text[at]) - _U(_ZERO) < _U(10):
        value = value * _U(10) + _U(text[at]) - _U(_ZERO)
        at += _ONE
    return at, value


@inlined
def _leading_digits(text: Any, start: Any, end: Any, mark: int) -> Any:
    """As many digits of a long number as fit, and the count of those cut off."""
    digits, cut = _U(0), 0
    for at in range(start, end):
        if text[at] == mark:
            continue
        if digits < _U(10 ** (_MOST_DIGITS - 1)):
            digits = digits * _U(10) + _U(text[at]) - _U(_ZERO)
        else:
            cut += 1
    return digits, cut


@inlined
def _magnitude(text: Any, start: Any, mark: int, powers: Any) -> Any:
    """The end of a number without a sign, and its bits."""
    at, digits = _digits(text, start, _U(0))
    length, power, cut = np.int64(at - start), 0, 0
    if text[at] == mark:
        fraction = at + _ONE
        at, digits = _digits(text, fraction, digits)
        power = -int(np.int64(at - fraction))
        length -= power
    if length == 0:
        for letter in _INF:
            if text[start] | _LOWER_CASE != letter:
                return at, _U(_UNDECIDED)
            start += _ONE
        return start, _U(_INFINITY)
    if length > _MOST_DIGITS:
        digits, cut = _leading_digits(text, start, at, mark)
        power += cut
    if _D <= text[at] | _LOWER_CASE <= _E:
        sign = text[at + _ONE]
        first = at + _ONE + _U(sign == _MINUS) + _U(sign == _PLUS)
        at, exponent = _digits(text, first, _U(0))
        if not _ONE <= at - first <= _U(4):
            return at, _U(_UNDECIDED)
        power += (-1 if sign == _MINUS else 1) * int(np.int64(exponent))
    if digits == 0 or (power == 0 and digits < _U(2**53)):
        return at, np.float64(np.int64(digits)).view(np.uint64)
    if not _LEAST_POWER <= power <= _GREATEST_POWER:
        return at, _U(_UNDECIDED)
    row = _U(power - _LEAST_POWER)
    return at, _nearest_float(digits, cut > 0, powers[row, 0], powers[row, 1], powers[row, 2])


@inlined
def _past_spaces(text: Any, at: Any, delimiter: int) -> Any:
    while text[at] == _SPACE or (text[at] == _TAB and delimiter != _TAB):
        at += _ONE
    return at


@inlined
def _past_name(text: Any, at: Any, delimiter: int) -> Any:
    if text[at] != _QUOTE:
        while text[at] != delimiter and text[at] >= _SPACE:
            at += _ONE
        return at
    at += _ONE
    while text[at] != _QUOTE and text[at] != _NEWLINE:
        at += _ONE
    return at + _U(text[at] == _QUOTE)


@kernel
def _scan(
    text: Any, width: int, delimiter: int, mark: int, has_names: bool, powers: Any, bits: Any
) -> int:
    """How many numbers were put in `bits`, or -1. The text's last line feed stops every loop."""
    at = _U(0)
    count = 0
    while at < _U(len(text)):
        at = _past_spaces(text, at, delimiter)
        if text[at] != _NEWLINE:
            if count + width > len(bits) or text[at] == _HASH or text[at] == _PERCENT:
                return -1
            if has_names:
                at = _past_name(text, at, delimiter)
                if text[at] != delimiter:
                    return -1
                at = _past_spaces(text, at + _ONE, delimiter)
            for _ in range(width):
                sign = _U(text[at] == _MINUS)
                end, value = _magnitude(text, at + sign + _U(text[at] == _PLUS), mark, powers)
                if value == _U(_UNDECIDED):
                    return -1
                bits[_U(count)] = value | (sign << _U(63))
                count += 1
                at = _past_spaces(text, end, delimiter)
                if text[at] == delimiter:
                    at = _past_spaces(text, at + _ONE, delimiter)
                elif text[at] != _NEWLINE and (delimiter != _SPACE or at == end):
                    return -1
            if text[at] != _NEWLINE:
                return -1
        at += _ONE
    return count
