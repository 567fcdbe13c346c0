"""The commands solve, project, minimize, relax, reduce and check."""

import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from grabp_dist._api import calls
from grabp_dist._api.display import on_terminal
from grabp_dist._cli.cluster import check_memory_limit, client_for
from grabp_dist._cli.files import reading, remark_notes
from grabp_dist._cli.findings import result_fields, result_lines
from grabp_dist._cli.paths import check_apart, check_writable
from grabp_dist._cli.signals import sigterm_interrupts
from grabp_dist._cli.terminal import Exit, remark, say, say_json, working
from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Problem
from grabp_dist._core.result import Result, Status
from grabp_dist._formats.objective import UNUSED_OBJECTIVE
from grabp_dist._io.certificate_file import read_certificate, write_certificate
from grabp_dist._io.load import load, read_vector
from grabp_dist._io.solution import check_solution_path, write_solution
from grabp_dist._methods.names import METHODS
from grabp_dist._methods.paper.grabp import GRABP
from grabp_dist._methods.run import Method

_OUTPUTS = ("checkpoint", "output", "certificate", "plot")
_PER_ROW = ("weights", "lower_weights")
_EXITS = {
    Status.FEASIBLE: Exit.SUCCESS,
    Status.OPTIMAL: Exit.SUCCESS,
    Status.INFEASIBLE: Exit.INFEASIBLE,
    Status.UNBOUNDED: Exit.UNBOUNDED,
}


def solve(options: Namespace) -> Exit:
    return _search(options, calls.solve, "x0", method=_method(options), stop=options.stop)


def project(options: Namespace) -> Exit:
    return _search(options, calls.project, "point")


def minimize(options: Namespace) -> Exit:
    return _search(options, calls.minimize, "cost")


def relax(options: Namespace) -> Exit:
    return _search(options, calls.relax, "cost", *_PER_ROW, penalty=options.penalty)


def reduce(options: Namespace) -> Exit:
    from grabp_dist._io.subset import check_target, save_sides

    def write(path: str, result: Result, problem: Problem) -> None:
        with working(f"Writing {path}"):
            save_sides(path, problem, result, options.overwrite, options.memory_limit)

    _check_outputs(options, "checkpoint", "certificate")
    if options.output is not None:
        check_target(options.output, options.overwrite)
    return _report(options, *_inputs(options), calls.reduce, write)


def check(options: Namespace) -> Exit:
    evidence = {} if options.certificate is None else read_certificate(options.certificate)
    problem, vectors = _inputs(options, "x", "x0", "cost", *_PER_ROW)
    with client_for(options) as client, working("Checking"):
        report = calls.check(
            problem,
            client=client,
            **evidence | _picked(options, "penalty"),
            **vectors,
            **_picked(options, "stop", "tol", "threads", "memory_limit"),
        )
    if options.json:
        say_json(dataclasses.asdict(report))
    else:
        say(report.message)
        if report.max_violation is not None:
            say(f"  max_violation  {report.max_violation:.3g}")
        if report.worst_row is not None and problem.row_names is not None:
            say(f"  worst_row      {problem.row_names[report.worst_row]}")
    return Exit.SUCCESS if report.ok else Exit.NO_VERDICT


def _search(options: Namespace, run: Callable[..., Result], *names: str, **own: Any) -> Exit:
    _check_outputs(options, *_OUTPUTS)
    if options.output is not None:
        check_solution_path(options.output)
    return _report(options, *_inputs(options, *names), partial(run, **own), _write_point)


def _report(
    options: Namespace,
    problem: Problem,
    vectors: dict[str, Any],
    run: Callable[..., Result],
    write: Callable[[str, Result, Problem], None],
) -> Exit:
    with client_for(options) as client:
        with sigterm_interrupts(False):
            result = run(
                problem,
                client=client,
                progress=on_terminal(),
                **vectors,
                **_picked(options, "tol", "max_iter", "time_limit", "seed", "checkpoint"),
                **_picked(options, "threads", "memory_limit"),
            )
        # The files come before the slow closing of a cluster, and a full disk hides no verdict.
        try:
            _write_outputs(options, result, problem, write)
        finally:
            if options.json:
                say_json(result_fields(result))
            else:
                own_objective = problem.objective if "cost" not in vectors else None
                say(*result_lines(result, problem, bool(own_objective and own_objective.maximise)))
    return _EXITS.get(result.status, Exit.NO_VERDICT)


def _method(options: Namespace) -> Method:
    if options.method not in METHODS:
        raise InputError(f"--method must be one of {', '.join(METHODS)}; not {options.method!r}")
    method = METHODS[options.method]
    if method._in_memory_only and (options.workers or options.scheduler):
        raise InputError(f"--method {options.method} runs in one process, and not on a cluster")
    if not (settings := _picked(options, "relaxation", "blocks", "theta")):
        return method
    if not isinstance(method, GRABP):
        raise InputError(f"--{next(iter(settings))} applies only to --method grabp-a or grabp-c")
    return dataclasses.replace(method, **settings)


def _picked(options: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that have a value, as keyword arguments."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def _inputs(options: Namespace, *names: str) -> tuple[Problem, dict[str, Any]]:
    check_memory_limit(options)
    paths = _picked(options, *names)
    with warnings.catch_warnings(action="ignore"):
        for path in paths.values():
            read_vector(path)  # so that a fault shows before a long wait for the problem
    with reading(options.file) as warned:
        problem = load(options.file, **_picked(options, "rhs", "rhs_column", "objective_bound"))
        m, n = problem.A.shape
        vectors = {
            name: read_vector(path, m if isinstance(m, int) else None, names=problem.row_names)
            if name in _PER_ROW
            else read_vector(path, n, names=problem.column_names)
            for name, path in paths.items()
        }
    if options.run[1] in ("minimize", "reduce", "check"):
        warned.append(UNUSED_OBJECTIVE)
    remark_notes(problem.notes, warned)
    return problem, vectors


def _check_outputs(options: Namespace, *files: str) -> None:
    for path in _picked(options, *files).values():
        check_writable(path)
    check_apart(options, _OUTPUTS)
    if _picked(options, "plot"):
        if Path(options.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"{options.plot}: a plot's name must end in .png, .svg or .pdf")
        try:
            import_module("grabp_dist._core.plot")
        except ImportError as error:
            raise InputError(str(error)) from error


def _write_point(path: str, result: Result, problem: Problem) -> None:
    write_solution(path, result.x, problem.column_names)
    if result.status not in _EXITS:
        remark(f"note: {path} holds the point reached, which is not a solution.")


def _write_outputs(
    options: Namespace,
    result: Result,
    problem: Problem,
    write: Callable[[str, Result, Problem], None],
) -> None:
    if options.output is not None:
        if result.status is Status.INFEASIBLE:
            _remark_unwritten(options.output, "there is no solution")
        else:
            write(options.output, result, problem)
    if options.certificate is not None:
        penalty = getattr(options, "penalty", None)
        has_claims = options.run[1] in ("minimize", "relax") and penalty != "count"
        if result.certificate is not None or (has_claims and result.status in _EXITS):
            write_certificate(options.certificate, result, penalty)
        else:
            reason = "there is no verdict" if has_claims else "there is no proof of infeasibility"
            _remark_unwritten(options.certificate, reason)
    if _picked(options, "plot"):
        from grabp_dist._core.plot import write_plot

        write_plot(options.plot, result.history, result._title())


def _remark_unwritten(path: str, reason: str) -> None:
    stale = " The file there is not from this run." * Path(path).exists()
    remark(f"note: {path} was not written, as {reason}.{stale}")
