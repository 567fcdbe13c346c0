import numpy as np
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from tests.formats.samples import CSV, A, B, dense

pytestmark = pytest.mark.usefixtures("either_parser")


def with_first_column(names, delimiter=","):
    rows = CSV.replace(",", delimiter).splitlines()
    return "".join(f"{name}{delimiter}{row}\n" for name, row in zip(names, rows, strict=True))


TABLES = {
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   "),
    "spaces and tabs": "1.125 2\t4\n0\t\t-1500 1.5\n3 0.5 6\n",
    "bars": CSV.replace(",", " | "),
    "stray spaces": CSV.replace(",", " ,\xa0"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CSV.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '"1,125",2,4\n0,-1500,"1,5"\n3,"0,5",6\n',
    "declared delimiter": "sep=:\n" + CSV.replace(",", ":"),
    "all quoted": '"1.125","2","4"\n"0","-1500","1.5"\n"3","0.5","6"\n',
    "fortran": CSV.replace("-1500", "-1.5D+03"),
    "title": "Limits, as of 2024,,\n,,\nx1,x2,b\n" + CSV + ",,\n",
    "title in words": "Plant limits 2024 (draft)\n" + CSV.replace(",", " "),
    "title like a model": "Max loads: 2024\n" + CSV,
    "units": "x1,x2,b\nkg,kg,h\n" + CSV,
    "some units": "x1,x2,b\n,kg,h\n" + CSV,
    "comments": "# 1,2,3\n% note\n" + CSV.replace("\n0", " # first\n#9,9,9\n0"),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "empty first column": with_first_column(["", "", ""]),
    "numbered header": "0,1,b\n" + CSV,
}


@pytest.mark.parametrize("kind", TABLES)
def test_ordinary_tables(write, kind):
    problem = gd.load(write("p.csv", TABLES[kind]))
    assert (dense(problem.A), problem.b.tolist(), problem.row_names) == (A, B, None)


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        (with_first_column(["cap", "a b", '"c, d"']), ["cap", "a b", "c, d"], None),
        ("row,x,y,b\n" + with_first_column("abc"), ["a", "b", "c"], ["x", "y"]),
        (",0,1,2\n" + with_first_column("012"), ["0", "1", "2"], ["0", "1"]),
        (",x,y,b\n" + with_first_column("572"), ["5", "7", "2"], ["x", "y"]),
        ("name,2024,2025,9\n" + with_first_column("abc"), ["a", "b", "c"], ["2024", "2025"]),
        ('"x" "y" "b"\n' + with_first_column(['"1"', '"2"', '"3"'], " "), list("123"), ["x", "y"]),
        (with_first_column(["2024-01-31"] * 3), ["2024-01-31"] * 3, None),
        (",x,y,b\n-,kg,kg,h\n" + with_first_column("575"), ["5", "7", "5"], ["x", "y"]),
        ("# x,y,b\n" + CSV, None, ["x", "y"]),
    ],
)
def test_names(write, text, rows, columns):
    problem = gd.load(write("p.csv", text))
    assert (dense(problem.A), problem.b.tolist()) == (A, B)
    assert (problem.row_names, problem.column_names) == (rows, columns)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n,5,6\n", "line 2: column 1 is empty"),
        (",1,2\n4,5,6\n", "line 1: column 1 is empty"),
        ("1,2,\n4,5,6\n", "line 1: column 3 is empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1: column 2 is empty"),
        ("x,y,b\n1,2,\n4,5,\n", "line 2: column 3 is empty"),
        ("1,2\n3,4,5\n6,7,8\n", "line 1: has 2 cells, but other rows have 3"),
        ("1,2,3\n4,5,6\n7,8,9,1\n", "line 3: has 4 cells"),
        ("1,two,3\n4,5,6\n", "line 1: column 2: 'two' is not a number"),
        ("l.5,2,3\n4,5,6\n7,8,9\n", "line 1: column 1: 'l.5' is not a number"),
        ("NA,NA,NA\n4,5,6\n", "line 1: column 1: 'NA' is a missing value"),
        ("1,2,3\n#N/A,5,6\n", "line 2: column 1: '#N/A' is a missing value"),
        ("$1,2,3\n$4,5,6\n", r"line 1: column 1: '\$1' is not a number"),
        ("1,2,3\nx,y,b\n4,5,6\n", "line 2: column 1: 'x' is not a number"),
        ("x,sense,b\n1,<=,2\n1,<,2\n", "line 3: column 2: '<' is not a sense"),
        ("x,lower,upper\n1,0,2\n1,,2\n", "line 3: column 2 is empty; write -inf"),
        ('x,b,who\n1,2,"me\n3,4,you\n', "line 2: opens a quoted cell that is never closed"),
        ("x,who,b\n1,me,2\n1,2\n1,you,2\n", "line 3: has 2 cells"),
        ("x,who,b\n1,me,2\n1,him,2,3\n1,you,2\n", "line 3: has 4 cells"),
        ("1,250\t2\n3\t4\n", "line 1: column 1: in '1,250', ',' may mark decimals or thousands"),
        ("1.250;2\n3;4\n", "line 1: column 1: in '1.250', '.' may mark decimals or thousands"),
        ("1,5;2\n1.25;4\n", "line 2: column 1: '1.25' has a point"),
        ("1 500\t2 500\n3 500\t4 500\n", "line 1: column 1: '1 500' has a thousands separator"),
    ],
)
def test_damage_and_doubt_are_errors(write, text, cause):
    with pytest.raises(InputError, match=f"p.csv, {cause}"):
        gd.load(write("p.csv", text))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("0,1,2\n1.5,2.5,3.5\n", "if it is a row"),
        ("0,1,2\n1,2,3\n", "if it is a header"),
        ("1,M,3\n4,B,6\n", "column 2 as text"),
        ("1,2,<=,3\n4,5,>=,6\n", "column 3 as the rows' senses"),
        ("x,y,lower,upper,remark\n1,2,3,4\n", "Ignored the headings"),
        ("x,y,limit\n,kg,h\n1,2,3\n", "Took 'x, y, limit' as the header"),
        ("Our lower limits\n1 2 3\n", "if they are a title"),
        pytest.param("x,y,b\n" + "1,tbd,2\n" * 201 + "1,5,2\n", "though it holds '5'", id="late"),
        ("b,x,y\n1,2,3\n", "last column, 'y'"),
        ("cap,1,2\nTotal,1,2\n", "last row, 'Total'"),
    ],
)
def test_suspicious_readings_are_said_aloud(write, text, doubt):
    with pytest.warns(InputWarning, match=doubt):
        problem = gd.load(write("p.csv", text))
    assert doubt in problem.notes[0]


def test_a_title_does_not_turn_two_columns_into_decimals(write):
    assert dense(gd.read_matrix(write("p.csv", "Plan 2024 draft\n1,2\n3,4\n"))) == [[1, 2], [3, 4]]


def test_a_decimal_comma_that_first_appears_late(write):
    problem = gd.load(write("p.csv", "1;2\n" * 300 + "0,5;inf\n" + "1;2,5\n" * 20))
    assert problem.A[299:302, 0].tolist() == [1, 0.5, 1]
    assert problem.b[299:302].tolist() == [2, np.inf, 2.5]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,sense,rhs,remark\n1.5,2,<=,4,\n-1,0.5,>=,3,see 3\n1,1,=,0,\n",
        "x,y,sense,rhs,remark\n1.5,2,<=,4,\n-1,0.5,>=,3,\n1,1,=,0,\n",
        'x,y,sense,rhs,remark\n1.5,2,L,4\n-1,0.5,G,3,"a, b"\n1,1,E,0,ok\n',
        "Plan 2024;;;;\nx;y;Sense;RHS;who\n1,5;2;\u2264;4;me\n-1;0,5;\u2265;3;me\n1;1;'=;0;you\n",
        "a,x,c,d,y,sense,e,rhs\np,1.5,q,r,2,<=,s,4\np,-1,,,0.5,>=,,3\np,1,q,r,1,==,s,0\n",
        "x,y,lower,upper\nkg,kg,h,h\n1.5,2,-inf,4\n-1,0.5,3,inf\n1,1,0,0\n",
    ],
)
def test_sides_and_remarks_as_people_write_them(write, recwarn, text):
    problem = gd.load(write("p.csv", text))
    assert (dense(problem.A), problem.column_names) == ([[1.5, 2], [-1, 0.5], [1, 1]], ["x", "y"])
    assert (dense(problem.lower), dense(problem.b)) == ([-np.inf, 3, 0], [4, np.inf, 0])
    assert not recwarn


def test_a_table_without_a_header_numbers_its_columns_from_0(write):
    problem = gd.load(write("p.csv", "4,1,2\n5,3,4\n"), rhs_column=0)
    assert (dense(problem.A), dense(problem.b)) == ([[1, 2], [3, 4]], [4, 5])
