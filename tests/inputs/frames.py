"""A system that is feasible only while each row keeps its own side."""

import numpy as np
import pandas as pd

COLUMNS = ["u", "v", "w"]
_RNG = np.random.default_rng(0)
A = _RNG.standard_normal((600, 3))
B = A @ [5.0, -7.0, 3.0] + 0.01
FRAME = pd.DataFrame(A, columns=COLUMNS).assign(b=B, id=_RNG.permutation(600), note="text")

# Rows 100 and 401 contradict each other, and the others bind nothing.
CLASH = FRAME.assign(b=np.inf).set_axis([f"r{i}" for i in 1000 + np.arange(600)])
CLASH.loc["r1100", [*COLUMNS, "b"]] = 1, 0, 0, -1
CLASH.loc["r1401", [*COLUMNS, "b"]] = -1, 0, 0, -1

REORDERINGS = {
    "shuffle": lambda frame: frame.shuffle("id"),
    "shuffle by tasks": lambda frame: frame.shuffle("id", shuffle_method="tasks"),
    "merge": lambda frame: frame[["id", "u", "v"]].merge(frame[["id", "w", "b"]], on="id"),
    "group-by": lambda frame: frame.groupby("id")[[*COLUMNS, "b"]].sum(split_out=3),
    "sort": lambda frame: frame.assign(id=frame.id % 7).sort_values("id"),
    "set_index": lambda frame: frame.set_index("id"),
    "filter": lambda frame: (shuffled := frame.shuffle("id"))[shuffled.u < 9],
}


def assert_solves(result):
    assert result.status == "feasible"
    assert (A @ result.x - B).max() < 1e-6


def assert_names_the_clash(result):
    assert result.status == "infeasible"
    assert result.message.endswith(("Rows: 'r1100', 'r1401'.", "Rows: 'r1401', 'r1100'."))
