import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from grabp_dist._cli import main

# steel + wood >= 10 cannot hold with steel <= 3 and wood <= 4; the row "spare" plays no part.
CLASH = """\
NAME clash
ROWS
 N cost
 G demand
 L [bold]cap\x1b[2J
 L spare
COLUMNS
 steel cost 1 demand 1
 steel [bold]cap\x1b[2J 1 spare 1
 wood cost 2 demand 1
RHS
 rhs demand 10 [bold]cap\x1b[2J 3
 rhs spare 50
BOUNDS
 UP bnd wood 4
ENDATA
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A feasible (A, b), saved with other inputs in a fresh working directory."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    A = random.standard_normal((200, 5))
    b = A @ np.arange(1.0, 6.0) + random.uniform(0.1, 1, 200)
    np.savetxt("table.csv", np.column_stack([A, b]), delimiter=",")
    np.save("A.npy", A)
    np.save("b.npy", b)
    Path("clash.mps").write_text(CLASH)
    Path("model.mps").write_text(CLASH.replace("demand 10", "demand 5").replace("\x1b[2J", ""))
    return A, b


@pytest.fixture
def grabp(system, capsys):
    def run(line):
        status = main(line.split() if isinstance(line, str) else line)
        return Outcome(status, *capsys.readouterr())

    return run
