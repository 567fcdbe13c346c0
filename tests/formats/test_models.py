from math import inf

import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from grabp_dist._formats.models import lp_tokens, mps_runs
from tests.formats.samples import LP, MPS, A, B, dense


@pytest.fixture(autouse=True, params=["singly", "in runs"])
def either_way(request, monkeypatch):
    """Small files also take the short cuts of large ones."""
    if request.param == "in runs":
        monkeypatch.setattr(lp_tokens, "SHORTEST_RUN", 1)
        monkeypatch.setattr(mps_runs, "SHORTEST_RUN", 1)


def mps(rows="L r", columns="x r 1", rest=""):
    """Slashes separate lines, and a line with a space in it is indented."""
    lines = f"NAME/ROWS/N cost/{rows}/COLUMNS/{columns}/{rest}/ENDATA".split("/")
    return "\n".join(f" {line}" if " " in line else line for line in lines)


def lp(constraints="x <= 1", rest="", objective="min/x"):
    return f"{objective}/subject to/{constraints}/{rest}/end".replace("/", "\n")


def sides(problem):
    return list(zip(problem.lower.tolist(), problem.b.tolist(), strict=True))


def bounds(problem):
    return list(zip(*dense(problem.bounds), strict=True))


@pytest.mark.parametrize("text", [MPS, MPS.replace("\n ", "\n"), MPS.replace("rhs ", ""), LP])
def test_the_sample(write, text):
    problem = gd.load(write("model", text))
    assert (dense(problem.A), sides(problem)) == (A, [(-inf, b) for b in B])
    assert bounds(problem) == [(0, 9), (0, inf)]
    assert (problem.row_names, problem.column_names) == (["r1", "r2", "r3"], ["x", "y"])
    assert problem.notes == ("Only minimize uses the objective.",)


@pytest.mark.parametrize(
    ("kind", "rest", "expected"),
    [
        ("G", "", (0, inf)),
        ("E", "RHS/b r 5", (5, 5)),
        ("L", "RHS/b r 5/RANGES/s r -2", (3, 5)),
        ("G", "RANGES/s r -2/RHS/b r 5", (5, 7)),
        ("E", "RHS/b r 5/RANGES/s r 2", (5, 7)),
        ("E", "RHS/b r 5/RANGES/s r -2", (3, 5)),
        ("L", "RHS/b r 1e30", (-inf, inf)),
        ("L", "RHS/RHS r 1D1 $ hours", (-inf, 10)),
    ],
)
def test_mps_rows(write, kind, rest, expected):
    assert sides(gd.load(write("m.mps", mps(f"{kind} r", rest=rest)))) == [expected]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("LO b x -1/UP b x -0.5", (-1, -0.5)),
        ("UP b x -0.5/LO b x -1", (-1, -0.5)),
        ("FX x 2", (2, 2)),
        ("FR b x", (-inf, inf)),
        ("FR x", (-inf, inf)),
        ("MI b x 0/UP b x 3", (-inf, 3)),
        ("UP b x 3/PL b x", (0, inf)),
        ("LO b x -1e+30/UP b x Infinity", (-inf, inf)),
    ],
)
def test_mps_bounds(write, lines, expected):
    assert bounds(gd.load(write("m.mps", mps(rest=f"BOUNDS/{lines}")))) == [expected]


INTEGER = "m 'MARKER' 'INTORG'/x r 1/m 'MARKER' 'INTEND'/y r 1"


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        (mps(columns=INTEGER), "integrality of 1 variable", [(0, 1), (0, inf)]),
        (mps(columns=INTEGER, rest="BOUNDS/LO b x 2"), "integrality", [(2, inf), (0, inf)]),
        (mps(rest="BOUNDS/BV b x"), "integrality", [(0, 1)]),
        (mps(rest="BOUNDS/UP b x -2"), "unbounded below", [(-inf, -2)]),
        (mps(rest="BOUNDS/UP one x 2/UP two x 3"), "BOUNDS 'two'", [(0, 2)]),
        (lp("x + y <= 1", "general/x/binary/y"), "integrality of 2", [(0, inf), (0, 1)]),
        (lp(rest="bounds/x <= -2"), "no point can meet", [(0, -2)]),
        (lp(rest="bounds/x <= 5/x free"), "later declared free", [(-inf, 5)]),
        (lp().removesuffix("end"), "may be cut short", [(0, inf)]),
    ],
)
def test_changes_of_meaning_are_said_aloud(write, text, warning, expected):
    with pytest.warns(InputWarning, match=warning) as caught:
        problem = gd.load(write("model", text))
    assert bounds(problem) == expected
    assert warning in problem.notes[0]
    assert caught[0].filename == __file__


def test_mps_coefficients_are_kept(write):
    text = mps("L r $ note/N spare/G *s", "x r 1e-30 spare 9/RHS r 1 *s 4 *note/x *s 1/x *s 2")
    problem = gd.load(write("m.mps", text))
    assert dense(problem.A) == [[1e-30, 1], [3, 4]]
    assert (problem.row_names, problem.column_names) == (["r", "*s"], ["x", "RHS"])


def test_fixed_mps_has_spaces_in_names(write):
    text = """\
NAME          TWO WORDS
ROWS
 L  ROW 1
 G  ROW 2
COLUMNS
    COL 1     ROW 1              1.5   ROW 2              -2.
RHS
              ROW 2               3.
BOUNDS
 UP BND 1     COL 1               4.
ENDATA
"""
    problem = gd.load(write("m.mps", text))
    assert (dense(problem.A), sides(problem)) == ([[1.5], [-2]], [(-inf, 0), (3, inf)])
    assert (problem.column_names, bounds(problem)) == (["COL 1"], [(0, 4)])


@pytest.mark.parametrize(
    ("text", "row", "expected"),
    [
        ("2x+3.5e1y=<4", [2, 35], (-inf, 4)),
        ("c: - x/ + 2 * y - - x/ > -1", [0, 2], (-1, inf)),
        ("end: x - 1 + y[1,2] = 2", [1, 1], (3, 3)),
        ("-5 <= x - y <= 10 \\ note", [1, -1], (-5, 10)),
        ("7 >= 2 x + bin", [2, 1], (-inf, 7)),
        ("x + e1 >= -inf", [1, 1], (-inf, inf)),
        ("empty: 0 >= -1", [0], (-1, inf)),
    ],
)
def test_lp_constraints(write, text, row, expected):
    problem = gd.load(write("m.lp", lp(text)))
    assert (dense(problem.A), sides(problem)) == ([row], [expected])


def test_an_lp_needs_no_objective(write):
    assert dense(gd.load(write("model", "Subject To\n x - 2 y >= 1\nEnd")).A) == [[1, -2]]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("x free/x <= 5", (-inf, 5)),
        ("x >= 2/x free", (-inf, inf)),
        ("x <= 1e30/x free", (-inf, inf)),
    ],
)
def test_lp_bounds_on_which_readers_agree_need_no_warning(write, lines, expected):
    problem = gd.load(write("m.lp", lp(rest=f"bounds/{lines}")))
    assert bounds(problem) == [expected]
    assert not any("free" in note for note in problem.notes)


@pytest.mark.filterwarnings("ignore::grabp_dist._core.errors.InputWarning")
@pytest.mark.parametrize(
    ("name", "rest", "upper", "doubt"),
    [
        ("bin", "gen/ bin/ x", inf, None),
        ("bin", "Generals/bin x", inf, None),
        ("bin", "Generals/bin/Binaries/x", 1, None),
        ("end", "general/end/x", inf, None),
        ("bin", "gen/bin/x", 1, "'bin' on line 6 as a heading"),
        ("bin", "generals/bin/x", inf, "'bin' on line 6 as a variable"),
    ],
)
def test_a_keyword_in_a_list_of_integers(write, name, rest, upper, doubt):
    problem = gd.load(write("m.lp", lp(f"x + {name} <= 7", rest)))
    assert bounds(problem) == [(0, upper), (0, inf)]
    doubts = [note for note in problem.notes if "keyword" in note]
    assert [doubt in note for note in doubts] == ([True] if doubt else [])


def test_an_objective_that_looks_like_a_heading_gets_a_warning(write):
    with pytest.warns(InputWarning, match="'gen' on line 2 as a heading"):
        gd.load(write("m.lp", lp("gen + x >= 1", objective="min/gen")))


def test_lp_bounds(write):
    lines = "bounds/x free/-inf <= a <= 3/2 <= b/c = 1/5 >= d >= -1/e >= -1e30"
    expected = [(-inf, inf), (-inf, 3), (2, inf), (1, 1), (-1, 5), (-inf, inf)]
    assert bounds(gd.load(write("m.lp", lp(rest=lines)))) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (mps(columns="x q 1"), "line 6: row 'q' is not in the ROWS section"),
        (mps(columns="x r 1,5"), "line 6: '1,5' has a decimal comma"),
        (mps(columns="x r inf"), "line 6: a coefficient is infinite"),
        (mps(columns="x r"), "line 6: expected a column's name, then pairs"),
        (mps("L r/G r"), "line 5: row 'r' is declared twice"),
        (mps(rest="RHS/b r 1 r 2"), "line 8: row 'r' has two different RHS values"),
        (mps(rest="BOUNDS/UP b y 1"), "line 8: column 'y' is not in the COLUMNS section"),
        (mps(rest="BOUNDS/UP b x"), "line 8: a bound of type UP needs"),
        (mps(rest="BOUNDS/SC b x 1"), "line 8: semi-continuous variables cannot"),
        (mps(rest="SOS/S1 SOS s 1"), "line 8: special ordered sets"),
        (mps(rest="QCMATRIX/x x 1"), "line 8: quadratic constraints"),
        (mps(rest="BONUDS"), "line 7: 'BONUDS' is not a section"),
        (mps().removesuffix("ENDATA"), "line 6: the file ends here without ENDATA"),
        (lp("x >= 2 y/x <= 1"), "line 4: expected the line to end"),
        (lp("x y <= 1"), "line 4: expected .*, not 'y'"),
        (lp("1,5 x <= 1"), "line 4: expected a variable or a number, not '1,5'"),
        (lp("x + y"), "line 4: expected .*, but the section ends"),
        (lp("1 <= x >= 0"), "line 4: the two relations"),
        (lp("x + [ x^2 ] <= 1"), "line 4: quadratic constraints"),
        (lp("b = 1 -> x <= 1"), "line 4: indicator constraints"),
        (lp("s: S1:: x:1"), "line 4: special ordered sets"),
        (lp(rest="semi-continuous/x"), "line 6: semi-continuous variables"),
        (lp() + "\nx <= 2", "line 7: the model goes on after End"),
        ("max: 3x + 2y;\nc1: x + y <= 4;\nc2: x <= 1;", "line 1: .*lp_solve"),
    ],
)
def test_errors(write, text, cause):
    with pytest.raises(InputError, match=f"model, {cause}"):
        gd.load(write("model", text))


@pytest.mark.parametrize(
    ("text", "optimum", "row", "side"),
    [
        (mps("G r", "x r 1 cost 2", "RHS/b r 3 cost -10"), 16, [2], 6),
        ("OBJSENSE\n MAX\n" + mps(columns="x r 1 cost 2", rest="RHS/b r 3 cost 1"), 5, [-2], -6),
        (lp("x + y <= 4", objective="Maximize/gain: x + 7 + 2 y"), 15, [-1, -2], -8),
    ],
)
def test_the_objective_row_minds_sense_and_offset(write, text, optimum, row, side):
    for bound in optimum, "optimal":
        problem = gd.load(write("model", text), objective_bound=bound)
        assert (dense(problem.A)[-1], sides(problem)[-1]) == (row, (-inf, side))
        assert problem.row_names[-1] == "objective_bound"
        assert problem.notes[-1].endswith(f"= {optimum}.0.")


@pytest.mark.parametrize(
    ("text", "bound", "cause"),
    [
        (lp("x >= 1", objective="max/x"), "optimal", "no optimum .*unbounded"),
        (lp("x <= -1"), "optimal", "no optimum .*infeasible"),
        (lp().replace("min\nx", "min\nx + [ 2 x^2 ] / 2"), 1, "quadratic"),
        (mps(rest="QUADOBJ/x x 1"), 1, "quadratic"),
        ("1,2\n", 1, "has no objective"),
        *[(LP, bound, "finite number or 'optimal'") for bound in ("best", inf, True)],
    ],
)
def test_objective_bounds_that_cannot_be(write, text, bound, cause):
    with pytest.raises(InputError, match=cause):
        gd.load(write("model", text), objective_bound=bound)
