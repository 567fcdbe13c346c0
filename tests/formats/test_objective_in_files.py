"""Senses and constants that writers keep out of the usual place. The model is
max 3 x + 2 y + 5, with x + y <= 4 and x <= 3.
"""

import highspy
import pulp
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from tests.formats.test_model_writers import variable

ROWS = "ROWS\n N first\n N gain\n L c1\n L c2\n"
REST = "COLUMNS\n x gain 3 c1 1\n x c2 1 first 9\n y gain 2 c1 1\nRHS\n RHS c1 4 c2 3\nENDATA\n"
# As GLPK 5.0 writes them. Its MPS has no sense, so that one is min -3 x - 2 y + 5.
GLPK_LP = (
    "\\* Problem: g *\\\n\nMaximize\n o: + 3 x + 2 y\n\\* constant term = {} *\\\n\n"
    "Subject To\n c1: + x + y <= 4\n c2: + x <= 3\n\nEnd\n"
)
GLPK_MPS = (
    "* Problem:    g\n* Class:      LP\n* Rows:       2\n* Columns:    2\n* Non-zeros:  3\n"
    "* Format:     Free MPS\n*\nNAME g\nROWS\n N R0000000\n L c1\n L c2\nCOLUMNS\n"
    " x R0000000 -3 c1 1\n x c2 1\n y R0000000 -2 c1 1\nRHS\n RHS1 R0000000 5 c1 4\n"
    " RHS1 c2 3\nENDATA\n"
)


def optimum(path):
    return gd.minimize(gd.load(path), seed=0).objective


def test_pulp_keeps_the_sense_in_a_comment_and_drops_the_constant(tmp_path):
    model = pulp.LpProblem("m", pulp.LpMaximize)
    x, y = (variable(model, name, 0) for name in "xy")
    model += 3 * x + 2 * y
    model += x + y <= 4
    model += x <= 3
    model.writeMPS(tmp_path / "m.mps")
    with pytest.warns(InputWarning, match="as PuLP's comment"):
        assert optimum(tmp_path / "m.mps") == pytest.approx(11)


def test_a_section_outranks_the_comment(write, recwarn):
    assert optimum(write("m.mps", f"*SENSE:Maximize\nOBJSENSE\n MIN\n{ROWS}{REST}")) == 0
    assert not recwarn


@pytest.mark.parametrize("name", ["m.lp", "m.mps"])
def test_highs(tmp_path, name):
    highs = highspy.Highs()
    highs.silent()
    x, y = highs.addVariable(), highs.addVariable()
    highs.addConstrs(x + y <= 4, x <= 3)
    highs.maximize(3 * x + 2 * y + 5)
    highs.writeModel(str(tmp_path / name))
    assert optimum(tmp_path / name) == pytest.approx(16)


def test_glpk(write):
    assert optimum(write("m.lp", GLPK_LP.format(5))) == pytest.approx(16)
    assert optimum(write("m.lp", GLPK_LP.format("-1e+02"))) == pytest.approx(-89)
    with pytest.raises(InputError, match="line 5: 'five' is not a number"):
        gd.load(write("m.lp", GLPK_LP.format("five")))
    with pytest.warns(InputWarning, match="other readers change its sign"):
        assert optimum(write("m.mps", GLPK_MPS)) == pytest.approx(-6)


@pytest.mark.parametrize("text", [f"OBJNAME\n gain\n{ROWS}", f"{ROWS}OBJNAME gain\n"])
def test_the_objective_by_name(write, text):
    assert optimum(write("m.mps", f"OBJSENSE MAX\n{text}{REST}")) == pytest.approx(11)


@pytest.mark.parametrize("name", ["profit", "c1"])
def test_an_objective_name_of_no_free_row(write, name):
    with pytest.raises(InputError, match=f"line 3: OBJNAME names '{name}', which is no row of"):
        gd.load(write("m.mps", f"NAME m\nOBJNAME\n {name}\n{ROWS}{REST}"))
