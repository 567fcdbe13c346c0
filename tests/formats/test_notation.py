"""Thousands, parentheses, line breaks in cells and stacked headings, in text."""

import csv
import io
import random

import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from tests.formats.samples import dense

pytestmark = [
    pytest.mark.usefixtures("either_parser"),
    pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning"),
]


@pytest.mark.parametrize(
    "text",
    [
        'x,b\n"1,400.5","2,000"\n-1.5,"3,000,000"\n',
        'x,b\n1400.5,"2,000"\n(1.5),3000000\n',
        "x;b\n1.400,5;2.000\n-1,5;3.000.000\n",
        "x;b\n1400,5;2.000\n(1,5);3000000\n",
        "x\tb\n1,400.5\t2,000\n(1.50)\t3,000,000\n",
        "x b\n1,400.5 2,000\n-1.5 3,000,000\n",
        "x;b\n1 400,5;2 000\n-1,5;3 000 000\n",
        "x\tb\n1 400.5\t2 000\n-1.5\t3 000 000\n",
        "1\u202f400,5\t2\xa0000\n-1,5\t3\xa0000\xa0000\n",
        "x;b\n1'400.5;2'000\n-1.5;3'000'000\n",
    ],
)
def test_thousands_and_parentheses(write, text):
    assert dense(gd.read_matrix(write("p.csv", text))) == [[1400.5, 2000], [-1.5, 3e6]]


@pytest.mark.parametrize(
    ("text", "first"),
    [("1.400;2\n{}3;0,5\n", 1400), ("1,400\t2\n{}3\t0.5\n", 1400), ("1,400\t2\n{}3\t0,5\n", 1.4)],
)
def test_the_mark_may_show_only_late_in_the_file(write, text, first):
    matrix = gd.read_matrix(write("p.csv", text.format(f"7{text[5]}8\n" * 300)))
    assert (matrix[0, 0], matrix[-1, 1]) == (first, 0.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('x,b\n"1,400",2\n3,4\n', "line 2: column 1: '1,400' has a decimal comma or a thousands"),
        ("x\tb\n1.250\t1,400\n", "line 2: column 2: '1,400' has a decimal comma or a thousands"),
        ("x;b\n1.400,5;1,400.5\n", "line 2: column 2: '1,400.5' has a point"),
        ('x,b\n"1,40.5",2.5\n', "line 2: column 1: '1,40.5' is not a number"),
        ("(1),3,4\n(2),5,6\n", r"line 1: column 1: '\(1\)' may be a negative number, a label"),
        ("(1),(2)\n3,4\n", r"line 1: column 1: '\(1\)' may be"),
        ("x,b\n-2.5,1\n(0.3),1\n", r"line 3: column 1: '\(0.3\)' may be"),
        ("x,b\n1,1\n(-2),1\n", r"line 3: column 1: '\(-2\)' is not a number"),
    ],
)
def test_doubtful_notation_is_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        gd.load(write("p.csv", text))


def test_thousands_among_decimals_may_be_a_slip(write):
    with pytest.warns(InputWarning, match="'1.250' as thousands"):
        assert dense(gd.load(write("p.csv", "1,5;2\n1.250;4\n")).A) == [[1.5], [1250]]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("seed", range(4))
def test_quoted_cells_are_read_as_the_csv_module_writes_them(write, seed, delimiter):
    rng = random.Random(seed)

    def words():
        return (
            "a" + "".join(rng.choices(["z", "\n", "\r\n", "\n\n", '"', delimiter, "w"], k=6)) + "z"
        )

    rows = [[words(), k + 0.5, -k, 2 * k, words()] for k in range(30)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(
        [["name", "x", "y\n(kg)", "b", "remark"], *rows]
    )
    problem = gd.load(write("p.csv", text.getvalue()))
    assert [[*a, b] for a, b in zip(dense(problem.A), problem.b, strict=True)] == [
        r[1:4] for r in rows
    ]
    assert [name.split() for name in problem.row_names] == [r[0].split() for r in rows]
    assert problem.column_names == ["x", "y (kg)"]


def test_lines_keep_their_numbers_after_a_break(write):
    with pytest.raises(InputError, match="line 6: column 2"):
        gd.load(write("p.csv", 'x,"the\nlimit",remark\n1,2,"a\n\nb"\n3,?,c\n'))


def test_ditto_marks_do_not_swallow_rows_in_silence(write):
    with pytest.warns(InputWarning, match="quoted cell from line 3"):
        gd.load(write("p.csv", 'x,b,remark\n1,2,same\n3,4,"\n5,6,"\n7,8,new\n'))


@pytest.mark.parametrize(
    "text",
    ["name,x,b\n% fat,1,2\nsalt,3,4\n", "name,x,b\nsalt,3,4\n#2,1,2\n", "% fat,1,2\nsalt,3,4\n"],
)
def test_a_comment_that_could_be_a_row(write, text):
    with pytest.warns(InputWarning, match="as a comment; if it is a row"):
        assert gd.load(write("p.csv", text)).row_names == ["salt"]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (",Inputs,,Limit\nname,x,y,b", ["x", "y"]),
        ("Item,Inputs,,rhs\n,x,y,", ["x", "y"]),
        ("Plan\n,Inputs,,rhs\nname,x,y,hours", ["x", "y"]),
        (",in,in,rhs\n,x,y,limit", ["x", "y"]),
        ("Item,Demand,,limit\n,2020,2021,", ["2020", "2021"]),
        ("item,2020,2021,2022", ["2020", "2021"]),
        ("item,2025,2020,limit", ["2025", "2020"]),
    ],
)
def test_groups_and_years_as_headings(write, header, names):
    problem = gd.load(write("p.csv", f"{header}\np,1,2,3\nq,4,5.5,6\n"))
    assert (dense(problem.A), problem.b.tolist()) == ([[1, 2], [4, 5.5]], [3, 6])
    assert (problem.column_names, problem.row_names) == (names, ["p", "q"])


@pytest.mark.parametrize(
    ("text", "rows"),
    [("2020,2021\n1,2\n", 1), ("2020,2021,2022\n2023,2024,2025\n", 2), ("2000,2050\n1,2\n", 2)],
)
def test_years_in_doubt(write, text, rows):
    with pytest.warns(InputWarning, match="if it is a"):
        assert len(gd.read_matrix(write("p.csv", text))) == rows
