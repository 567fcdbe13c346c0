"""The jobs of a `Model`: a solve that starts where the last one ended, and a group of solves."""

import traceback
from dataclasses import dataclass, replace
from functools import partial

from grabp_dist._blocks.chunk import STATE_BYTES_PER_ROW
from grabp_dist._blocks.left_rows import Room
from grabp_dist._blocks.questions import CheckRows
from grabp_dist._core.errors import ClusterError, InputError
from grabp_dist._core.memory import DRIVER_SHARE, memory_budget
from grabp_dist._core.result import CaseDone, Result
from grabp_dist._engines.case import Case, CaseEngine
from grabp_dist._engines.job import Watch
from grabp_dist._engines.protocol import Engine, Host
from grabp_dist._engines.sharing import run_together
from grabp_dist._methods import settings
from grabp_dist._methods.placement.policy import COPIES, copied_row_bytes
from grabp_dist._methods.run import Solve
from grabp_dist._methods.working_set.sizing import least_size


@dataclass(frozen=True)
class WarmSolve:
    solve: Solve
    case: Case
    remembers: bool = True

    @property
    def seconds(self) -> float:
        return self.solve.seconds

    def __call__(self, host: Host, watch: Watch) -> Result:
        engine = CaseEngine(host, self.case, watch.poll)
        return self.solve(engine, watch, host.memo if self.remembers else None)


@dataclass(frozen=True)
class SolveGroup:
    """Its solves share their passes. One that fails gives its error in place of a result."""

    solves: list[WarmSolve]

    @property
    def seconds(self) -> float:
        return max(solve.seconds for solve in self.solves)

    def __call__(self, host: Host, watch: Watch) -> list[Result | Exception]:
        results: dict[int, Result | Exception] = {}
        share = min(1.0, settings.GROUP_SHARE * COPIES / DRIVER_SHARE / 2 / len(self.solves))
        limit = int(share * memory_budget(self.solves[0].solve.memory_limit))

        def work(place: int, member: Host) -> None:
            job = self.solves[place]
            job = replace(job, solve=replace(job.solve, memory_limit=limit))
            try:
                results[place] = job(member, watch.limited(job.seconds))
                watch.listener.tell(CaseDone())
            except Exception as error:
                results[place] = _portable(error)

        places = range(len(self.solves))
        run_together(host, [partial(work, place) for place in places])
        return [results[place] for place in places]


def _portable(error: Exception) -> Exception:
    """It may have to travel from the scheduler, which a user's own error might not survive."""
    if isinstance(error, InputError | ClusterError):
        return type(error)(str(error))
    return RuntimeError("".join(traceback.format_exception(error)))


@dataclass(frozen=True)
class GroupSize:
    """How many solves like this one should run together; 1 if the chunks all stay loaded."""

    solve: Solve
    seconds: float = float("inf")

    def __call__(self, engine: Engine, watch: Watch) -> int:
        layout = engine.layout
        room = engine.ask(Room(0), range(layout.chunks_of_a))
        if room > layout.rows * (layout.row_bytes + STATE_BYTES_PER_ROW):
            return 1
        rows = least_size(layout, self.solve.method._loss)
        # A case holds its rows and those that it is offered.
        nbytes = 2 * rows * copied_row_bytes(layout)
        return max(1, int(settings.GROUP_SHARE * memory_budget(self.solve.memory_limit) / nbytes))


@dataclass(frozen=True)
class Validate:
    """Load the chunks from this one on. A bad entry or side is an error."""

    first_chunk: int
    seconds: float = float("inf")

    def __call__(self, engine: Engine, watch: Watch) -> None:
        if chunks := range(self.first_chunk, engine.layout.chunks_of_a):
            engine.ask(CheckRows(), chunks)
