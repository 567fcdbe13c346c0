import math
from decimal import Decimal, localcontext

import numpy as np
import pytest

from grabp_dist._formats.text.decoding import Chunk
from grabp_dist._formats.text.number import LineError, parse_number
from grabp_dist._formats.text.scanner import scan


def scanned(lines, width=1, delimiter=" ", mark=".", has_names=False):
    chunk = Chunk("".join(f"{line}\n" for line in lines).encode(), 1, len(lines))
    grid = scan(chunk, width, delimiter, mark, has_names)
    return None if grid is None else grid.ravel().tolist()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("+.5", 0.5),
        ("-1.5D3", -1500),
        ("1.5q+03", 1500),
        ("0.25-300", 0.25e-300),
        ("\xa0\u22122.\xa0", -2),
        ("\uff14\uff0e\uff15", 4.5),
        ("1e-999", 0),
        *[(text, math.inf) for text in ("inf", "+Inf", "INFINITY", "∞", "1.#INF", ".inf")],
        ("-∞", -math.inf),
    ],
)
def test_spellings(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *[(text, "not a number") for text in ("1_000", "0x10", "1e", "1-2", "10²", "5%", "")],
        ("NaN", "missing value"),
        ("#DIV/0!", "missing value"),
        ("1e999", "too large"),
        ("1,5", "decimal comma"),
        ("1,234.5", "thousands separator"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(LineError, match=cause):
        parse_number(text)


@pytest.mark.parametrize("form", ["%r", "%.18e", "%.30e", "%.15g", "%.4E"])
def test_the_scanner_rounds_correctly_over_the_whole_range(form):
    values = np.random.default_rng(0).integers(2 << 52, 0x7FD << 52, 20_000).view(float)
    lines = [form % value for value in np.append(values, -values[:100]).tolist()]
    assert scanned(lines) == [float(line) for line in lines]


def test_the_scanner_is_right_or_silent_next_to_a_tie():
    rng = np.random.default_rng(1)
    values = rng.uniform(1, 10, 1000) * 10.0 ** rng.integers(-30, 30, 1000)
    texts = ["9007199254740993", "9007199254740995", "1e23", "4503599627370496.5", "5e-324"]
    texts += ["1.7976931348623159e308", "2.2250738585072011e-308", "0." + "0" * 30 + "1"]
    with localcontext(prec=200):
        for value in values.tolist():
            tie = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
            texts += [f"{tie:.{digits}e}" for digits in (16, 17, 18, 19, 22, 150)]
    answers = {text: answer[0] for text in texts if (answer := scanned([text]))}
    assert answers == {text: float(text) for text in answers}
    assert len(answers) > len(texts) / 3


def test_the_scanner_accepts_only_what_python_reads_alike():
    rng = np.random.default_rng(2)
    parts = [*"0019..++--eEdD ,_x", "inf", "12345678901"]
    accepted = 0
    for _ in range(20_000):
        line = "".join(parts[i] for i in rng.integers(len(parts), size=rng.integers(1, 7)))
        if values := scanned([line], width=2) or scanned([line]):
            assert list(map(repr, values)) == [repr(parse_number(word)) for word in line.split()]
            accepted += 1
    assert accepted > 1000


def test_the_scanner_reads_ordinary_tables_itself():
    assert scanned(["1,5; -2", "", " 3 ;INF;"], 2, ";", ",") == [1.5, -2, 3, math.inf]
    assert scanned(['"a, b",1,2', "c d,3,4"], 2, ",", has_names=True) == [1, 2, 3, 4]
    assert scanned(["1\t\t2"], 2, "\t") is None
