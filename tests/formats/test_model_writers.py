"""Models as other programs write them, and as large files are read."""

import random
import subprocess
import sys
from math import inf

import highspy
import numpy as np
import pulp
import pytest
import scipy.sparse as sp

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from grabp_dist._formats.text import decoding
from tests.formats.samples import dense

pytestmark = pytest.mark.filterwarnings("ignore::grabp_dist._core.errors.InputWarning")

# Written by python-mip 2.0.2, for y in (-inf, 5], a free z, and integers bin and n in [0, 9].
FROM_PYTHON_MIP = (
    "\\Problem name: \n"
    "\n"
    "Minimize\n"
    "OBJROW: y + z\n"
    "Subject To\n"
    "need:  y >= 7\n"
    "gap:  z - bin + n >= 4\n"
    "Bounds\n"
    "y <= 5\n"
    " y Free\n"
    " z Free\n"
    " 0 <= bin <= 9\n"
    " 0 <= n <= 9\n"
    "Integers\n"
    "bin n \n"
    "End\n"
)
KEYWORDS = "bin binary binaries gen general generals int integer semi sos st bound bounds end free"
KEYWORDS += " min max Bin Binary BIN End Bounds"


def variable(model, *arguments):
    """PuLP is moving from the one spelling to the other."""
    return getattr(model, "add_variable", pulp.LpVariable)(*arguments)


def bounds_by_name(problem):
    return dict(zip(problem.column_names, zip(*dense(problem.bounds), strict=True), strict=True))


def test_python_mip_frees_only_the_lower_side(write):
    with pytest.warns(InputWarning, match="upper bound of 1 variable .* 'y'"):
        problem = gd.load(write("m.lp", FROM_PYTHON_MIP))
    assert bounds_by_name(problem) == {"y": (-inf, 5), "z": (-inf, inf), "bin": (0, 9), "n": (0, 9)}


@pytest.mark.parametrize("name", KEYWORDS.split())
def test_pulp_may_name_anything_by_a_keyword(tmp_path, name):
    for category, sides in ("Integer", (0, 9)), ("Binary", (0, 1)), ("Continuous", (None, None)):
        model = pulp.LpProblem("p")
        x = variable(model, name, *sides, category)
        y, z = variable(model, "y", 0, 1, "Binary"), variable(model, "z", 0, 9, "Integer")
        model += x
        model += x + y + z >= 4, name
        model.writeLP(tmp_path / "m.lp")
        problem = gd.load(tmp_path / "m.lp")
        expected = (-inf, inf) if category == "Continuous" else sides
        assert bounds_by_name(problem) == {name: expected, "y": (0, 1), "z": (0, 9)}
        assert (problem.row_names, dense(problem.A)) == ([name], [[1, 1, 1]])


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """One model, with the files that PuLP and HiGHS write of it."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("models")
    m, n = 90, 60
    A = rng.choice([0, 0, 0, 0, 1, -1, 3, -2.5, 1e-5, 1234.56789], (m, n))
    sides, senses, costs = rng.integers(-9, 9, m), rng.integers(-1, 2, m), rng.integers(1, 9, n)
    limits = [(0, inf), (-inf, inf), (-inf, 5), (-2, inf), (1, 1), (-3, 4.5)] * (n // 6)
    names = [
        ("x{}", "size{}e", "flow_({},_a)", "long_" * 9 + "{}")[j % 4].format(j) for j in range(n)
    ]
    model = pulp.LpProblem("p")
    variables = [
        variable(model, name, *(None if abs(side) == inf else side for side in limit), category)
        for name, limit, category in zip(
            names, limits, ["Continuous", "Continuous", "Integer"] * (n // 3), strict=True
        )
    ]
    model += pulp.lpDot(costs.tolist(), variables)
    for i, row in enumerate(A.tolist()):
        terms = [(x, value) for x, value in zip(variables, row, strict=True) if value]
        model += pulp.LpConstraint(terms, int(senses[i]), f"r{i:02}", int(sides[i]))
    model.writeLP(folder / "pulp.lp")
    model.writeMPS(folder / "pulp.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(folder / "pulp.mps"))
    for name in "highs.lp", "highs.mps":
        highs.writeModel(str(folder / name))
    lower, upper = np.where(senses < 0, -inf, sides), np.where(senses > 0, inf, sides)
    return folder, A, lower, upper, costs, dict(zip(names, limits, strict=True))


@pytest.mark.parametrize("chunk", [700, 2**20])
@pytest.mark.parametrize("name", ["pulp.lp", "pulp.mps", "highs.lp", "highs.mps"])
def test_written_models_read_back(written, monkeypatch, name, chunk):
    folder, A, lower, upper, costs, limits = written
    monkeypatch.setattr(decoding, "CHUNK", chunk)
    problem = gd.load(folder / name)
    assert bounds_by_name(problem) == limits
    order = [problem.column_names.index(name) for name in limits]
    assert (problem.A[:, order] != sp.csr_array(A)).nnz == 0
    assert (dense(problem.lower), dense(problem.b)) == (lower.tolist(), upper.tolist())
    assert problem.objective.costs[order].tolist() == costs.tolist()


def outcome(path):
    try:
        found = gd.load(path)
    except InputError as error:
        return str(error)
    arrays = found.A.toarray(), found.lower, found.b, *found.bounds, found.objective.costs
    return [array.tobytes() for array in arrays], found.row_names, found.column_names, found.notes


@pytest.mark.parametrize("name", ["pulp.lp", "pulp.mps"])
def test_runs_and_single_lines_are_read_alike(written, write, name):
    """A no-break space at the end of a line means nothing, but keeps the line out of any run."""
    rng = random.Random(0)
    lines = (written[0] / name).read_text(encoding="utf-8").splitlines()
    slips = [*"+-<=:[]*$;,.e1_ \n", "", "inf", "1e999", "->", "1d2", "x0", "r00", "free", "RHS"]
    errors = 0
    for _ in range(25):
        changed, line = list(lines), rng.randrange(4, len(lines))
        words = changed[line].split(" ")
        place = rng.choice([place for place, word in enumerate(words) if word])
        words[place] = rng.choice(["{1}", "{0}{1}", "{1}{0}"]).format(
            words[place], rng.choice(slips)
        )
        changed[line] = " ".join(words)
        text = "\n".join([*changed, ""])
        in_runs = outcome(write(name, text))
        assert in_runs == outcome(write(name, text.replace("\n", "\xa0\n"))), changed[line]
        errors += isinstance(in_runs, str)
    assert 0 < errors < 25


def test_ranges_and_unnamed_rows_in_a_run(write):
    rows = "-1 <= x - 2 y <= 3\nx + y >= -4\n- y = 5\nc: 2 <= -3 x <= 4\n2\nx < 1\n"
    problem = gd.load(write("m.lp", f"min\nst\n{rows * 9}end"))
    assert dense(problem.A) == [[1, -2], [1, 1], [0, -1], [-3, 0], [2, 0]] * 9
    assert dense(problem.lower) == [-1, -4, 5, 2, -inf] * 9
    assert dense(problem.b) == [3, inf, 5, 4, 1] * 9
    assert problem.row_names[-3:] == ["R43", "c", "R45"]


def test_every_number_in_a_run_is_the_nearest_float(write):
    rng = random.Random(0)
    texts = ["9007199254740991", "9007199254740993", "0.9007199254740993", "7.", ".5", "1e-5"]
    for _ in range(3000):
        digits = str(rng.randrange(1, 10 ** rng.randint(1, 19))).zfill(rng.randint(1, 22))
        point = rng.randint(0, len(digits))
        texts.append(f"{rng.choice(['', '-', '+'])}{digits[:point]}.{digits[point:]}")
    columns = "".join(f" x{j} r {text}\n" for j, text in enumerate(texts))
    A = gd.read_matrix(write("m.mps", f"NAME\nROWS\n L r\nCOLUMNS\n{columns}ENDATA"))
    assert dense(A) == [list(map(float, texts))]


def test_models_need_no_compiler(written):
    script = "import sys, grabp_dist as gd; [*map(gd.load, sys.argv[1:])]; print(*sys.modules)"
    command = [sys.executable, "-c", script, *map(str, written[0].glob("pulp.*"))]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "scipy.sparse" in modules
    assert "numba" not in modules


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_beyond_ascii_in_a_run(write, encoding):
    rows = "".join(f"durée{i}: 2 départ - coût{i} <= {i}\n" for i in range(9))
    problem = gd.load(write("m.lp", f"min\nst\n{rows}end".encode(encoding)))
    assert (problem.row_names[-1], problem.column_names[:2]) == ("durée8", ["départ", "coût0"])
    assert dense(problem.A) == np.c_[np.full(9, 2), -np.eye(9)].tolist()
