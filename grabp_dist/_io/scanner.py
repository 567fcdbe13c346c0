"""A compiled scanner for the plain lines that make up nearly all of a large file.

It decides nothing: at anything unusual it gives up, and `number.parse_number` reads the chunk.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from grabp_dist._io.text import Chunk
from grabp_dist._types import Floats

_U = np.uint64
_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _PERCENT, _PLUS, _MINUS, _ZERO = map(ord, '\t\n "#%+-0')
_D, _E, _F, _I, _N = map(ord, "defin")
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


@numba.njit(inline="always")
def _nearest_float(digits: Any, is_cut: bool, top: Any, rest: Any, exponent: Any) -> Any:
    """The bits of the float64 nearest to `digits` times a power of ten (Eisel and Lemire's way).

    The product's leading 128 bits fall short by less than 2, or by less than 17 * 2**64 if digits
    were cut off. That matters only next to a tie, which is left undecided, as are subnormals.
    """
    shift = _leading_zeros(digits)
    digits <<= shift
    carried = _high_product(digits, rest)
    low = digits * top + carried
    high = _high_product(digits, top) + _U(low < carried)
    spare = _U(10) + (high >> _U(63))
    half = _U(1) << (spare - _U(1))
    remainder = high & (half + half - _U(1))
    if is_cut:
        if half - _U(18) <= remainder <= half:
            return _U(_UNDECIDED)
    elif remainder + (low >> _U(63)) == half and low + _U(2) <= _U(2):
        return _U(_UNDECIDED)
    field = exponent + _U(53) + spare - shift
    if field - _U(1) >= _U(2045):
        return _U(_UNDECIDED)
    # The mantissa's leading 1 adds to the exponent field, and so does a carry out of rounding.
    return ((field - _U(1)) << _U(52)) + (high >> spare) + _U(remainder >= half)


@numba.njit(nogil=True, cache=True)
def _scan(
    text: Any, width: int, delimiter: int, mark: int, has_names: bool, powers: Any, bits: Any
) -> int:
    """How many numbers were put in `bits`, or -1. The text's last line feed stops every loop."""
    one = _U(1)
    tab = _SPACE if delimiter == _TAB else _TAB
    at = _U(0)
    count = 0
    while at < _U(len(text)):
        while text[at] == _SPACE or text[at] == tab:
            at += one
        if text[at] == _NEWLINE:
            at += one
            continue
        if count + width > len(bits):
            return -1
        if has_names:
            if text[at] == _HASH or text[at] == _PERCENT:
                return -1
            if text[at] == _QUOTE:
                at += one
                while text[at] != _QUOTE and text[at] != _NEWLINE:
                    at += one
                at += _U(text[at] == _QUOTE)
            else:
                while text[at] != delimiter and text[at] >= _SPACE:
                    at += one
            if text[at] != delimiter:
                return -1
            at += one

        for _ in range(width):
            while text[at] == _SPACE or text[at] == tab:
                at += one
            sign = _U(text[at] == _MINUS)
            at += sign | _U(text[at] == _PLUS)

            start = at
            digits = _U(0)
            while (digit := _U(text[at]) - _U(_ZERO)) < _U(10):
                digits = digits * _U(10) + digit
                at += one
            length = np.int64(at - start)
            power = 0
            if text[at] == mark:
                at += one
                fraction = at
                while (digit := _U(text[at]) - _U(_ZERO)) < _U(10):
                    digits = digits * _U(10) + digit
                    at += one
                power = -np.int64(at - fraction)
                length -= power

            is_cut = False
            if length > _MOST_DIGITS:
                digits = _U(0)
                for position in range(start, at):
                    if text[position] == mark:
                        continue
                    if digits < _U(10 ** (_MOST_DIGITS - 1)):
                        digits = digits * _U(10) + _U(text[position]) - _U(_ZERO)
                    else:
                        power += 1
                        is_cut = True

            letter = text[at] | _LOWER_CASE
            if length and (letter == _E or letter == _D):
                at += one
                direction = -1 if text[at] == _MINUS else 1
                at += _U(text[at] == _MINUS or text[at] == _PLUS)
                start = at
                exponent = 0
                while (digit := _U(text[at]) - _U(_ZERO)) < _U(10):
                    exponent = exponent * 10 + np.int64(digit)
                    at += one
                if not one <= at - start <= _U(4):
                    return -1
                power += direction * exponent

            if not length:
                if at != start or letter != _I or text[at + one] | _LOWER_CASE != _N:
                    return -1
                if text[at + _U(2)] | _LOWER_CASE != _F:
                    return -1
                at += _U(3)
                value = _U(_INFINITY)
            elif digits == 0 or (power == 0 and digits < _U(2**53)):
                value = np.float64(np.int64(digits)).view(np.uint64)
            elif _LEAST_POWER <= power <= _GREATEST_POWER:
                row = _U(power - _LEAST_POWER)
                value = _nearest_float(
                    digits, is_cut, powers[row, 0], powers[row, 1], powers[row, 2]
                )
                if value == _U(_UNDECIDED):
                    return -1
            else:
                return -1
            bits[_U(count)] = value | (sign << _U(63))
            count += 1

            end = at
            while text[at] == _SPACE or text[at] == tab:
                at += one
            if text[at] == delimiter:
                at += one
            elif text[at] != _NEWLINE and (delimiter != _SPACE or at == end):
                return -1
        if text[at] != _NEWLINE:
            return -1
        at += one
    return count
