"""Settings under which small models take the paths of large ones, and a record that they did."""

from typing import NamedTuple

from grabp_dist._engines import memory_source
from grabp_dist._methods import settings
from grabp_dist._methods.placement.matrix import Spread
from grabp_dist._methods.working_set import scanning


class Mode(NamedTuple):
    name: str
    runs: set  # the seeds of the runs that really went this way


def shrink_the_working_set(monkeypatch):
    monkeypatch.setattr(settings, "FEWEST_ROWS", 20)
    monkeypatch.setattr(settings, "USUAL_ROUNDS", 0)
    monkeypatch.setattr(settings, "SMALL_BYTES", 0)
    for name in ("ROWS_PER_COLUMN", "SHORT_ROWS_PER_COLUMN", "SOFT_ROWS_PER_COLUMN"):
        monkeypatch.setattr(settings, name, 4)


def spread_the_working_set(monkeypatch):
    for name in ("MOST_GATHERED_BYTES", "LEAST_SPREAD_ENTRIES", "FACTORS"):
        monkeypatch.setattr(settings, name, 0)
    monkeypatch.setattr(memory_source, "_ENTRIES_IN_ONE_CHUNK", 500)


def each_mode(monkeypatch):
    whole, in_rounds, spread = (Mode(name, set()) for name in ("whole", "in rounds", "spread"))
    scan = scanning.scan

    def after_a_solve(search, working, solution):
        seed = search.run.state.seed
        if working.held.whole:
            whole.runs.add(seed)
        elif working.rounds:
            in_rounds.runs.add(seed)
        if isinstance(working.held.rows.A, Spread):
            spread.runs.add(seed)
        return scan(search, working, solution)

    monkeypatch.setattr(scanning, "scan", after_a_solve)
    yield whole
    shrink_the_working_set(monkeypatch)
    in_rounds.runs.clear()
    yield in_rounds
    spread_the_working_set(monkeypatch)
    yield spread
