"""The commands and their flags."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NoReturn

from grabp_dist._cli.terminal import say
from grabp_dist._core.errors import InputError
from grabp_dist._version import __version__

_EXITS = "exit status: 0 feasible or optimal, 1 no verdict, 2 bad input, 3 infeasible, 4 unbounded"


def _whole(least: int, word: str | None = None) -> Callable[[str], int | str]:
    def read(text: str) -> int | str:
        if text == word:
            return text
        if re.fullmatch(r"\d+(_\d+)*(\.\d+)?([eE]\d\d?)?", text):
            value = Decimal(text)
            if value == int(value) >= least:
                return int(value)
        other = f", or {word!r}" if word else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up{other}")

    return read


def _real(below: float | None = None) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = float(text)
        if not (value >= 0 and (below is None or value < below)):
            top = f" and below {below:g}" if below else ""
            raise argparse.ArgumentTypeError(f"{text!r} is not at least 0{top}")
        return value

    return number


def _objective_bound(text: str) -> float | str:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if text != "optimal" and not math.isfinite(value):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor 'optimal'; given bare, the flag goes after FILE"
        )
    return text if text == "optimal" else value


def _path(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return os.path.expanduser(text)


def _flag(metavar: str, type: Callable[[str], Any], help: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": type, "help": help, **more}


def _switch(help: str) -> dict[str, Any]:
    return {"action": "store_true", "help": help}


# fmt: off
_ARGUMENTS = {
    "file": _flag("FILE", _path, "MPS, LP, Matrix Market, MATLAB, NumPy, CSV, xlsx, Parquet, Zarr"),
    "second": _flag("X", _path, "the same as --x", nargs="?"),
    "target": _flag("OUTPUT", _path, "the same as --output", nargs="?"),
    "kind": {"choices": ("dense", "sparse"), "help": "how the Gaussian matrix is filled"},
    "m": _flag("M", _whole(1), "rows"),
    "n": _flag("N", _whole(1), "columns"),
    "--rhs": _flag("FILE", _path, "b, as a row or a column"),
    "--rhs-column": _flag(
        "NAME", str, "the table's column that is b; default rhs, upper, or else the last"),
    "--objective-bound": _flag(
        "P", _objective_bound, "add an LP's row c.x <= P; bare or 'optimal', P is the optimum",
        nargs="?", const="optimal"),
    "--method": _flag(
        "NAME", str, "auto (default), grabp-a, grabp-c, rp, skm, gskm or paskm", default="auto"),
    "--relaxation": _flag("W", float, "GRABP: the step's length, in (0, 2); default 1.95"),
    "--blocks": _flag("T", _whole(1, "spectral"), "GRABP: how many blocks, or 'spectral'"),
    "--theta": _flag("THETA", float, "GRABP: how greedy the choice is, in [0, 1]; default 0.5"),
    "--stop": _flag(
        "RULE", str, "rows (default), residual or gap",
        choices=("rows", "residual", "gap"), default="rows"),
    "--tol": _flag("TOL", _real(below=1), "the tolerance; default 1e-8", default=1e-8),
    "--x0": _flag("FILE", _path, "the starting point; default 0"),
    "--point": _flag("FILE", _path, "the point to stay near; default 0"),
    "--cost": _flag("FILE", _path, "a cost for each variable; default FILE's own objective"),
    "--penalty": _flag(
        "NAME", str, "on broken rows: sum (default), squares, max or count",
        choices=("sum", "squares", "max", "count"), default="sum"),
    "--weights": _flag("FILE", _path, "a weight for each row; inf is hard, 0 drops it; default 1"),
    "--lower-weights": _flag("FILE", _path, "the same for the lower sides; default --weights"),
    "--x": _flag("FILE", _path, "the point to check"),
    "--max-iter": _flag("N", _whole(0), "stop after this many iterations"),
    "--time-limit": _flag("SECONDS", _real(), "stop after solving for this long"),
    "--seed": _flag("N", _whole(0), "fix every random choice"),
    "--checkpoint": _flag("FILE", _path, "save the state here, and resume from it if it exists"),
    "--threads": _flag("N", _whole(1), "threads here, or on each worker; default all"),
    "--workers": _flag("N", _whole(1), "start a Dask cluster of N processes on this machine"),
    "--processes": _flag("N", _whole(1), "how many compile at once; default one for each core"),
    "--scheduler": _flag("ADDRESS", str, "use a running Dask cluster, such as tcp://host:8786"),
    "--memory-limit": _flag("SIZE", str, "such as 2GB; with --workers, the limit of each"),
    "--output": _flag("FILE", _path, "write x as .npy, .csv or .mtx"),
    "--certificate": _flag("FILE", _path, "if there is no x, write the proof as JSON"),
    "--plot": _flag("FILE", _path, "draw the violation's history as .png, .svg or .pdf"),
    "--json": _switch("print one JSON object in place of text"),
    "--overwrite": _switch("replace the output if it exists"),
    "--shuffle": _switch("store the rows in random order; they keep their numbers"),
    "--chunk-rows": _flag("N", _whole(1), "rows in a chunk of a store; default about 16 MB"),
    "--dtype": _flag(
        "TYPE", str, "float64 (default) or float32",
        choices=("float64", "float32"), default="float64"),
    "--density": _flag("SHARE", float, "the share of non-zeros; default 1 / (2 ln(M N))"),
}
# fmt: on

_PROBLEM = "file --rhs --rhs-column --objective-bound"
_COMPROMISE = "--penalty --weights --lower-weights"
_WHERE = "--threads --workers --scheduler --memory-limit"
_SOLVING = {
    "limits": "--max-iter --time-limit --checkpoint",
    "where it runs": _WHERE,
    "output": "--output --certificate --plot --json",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        say()  # flushes the help or the version, with care for a closed pipe
        super().exit(status, message)

    def print_help(self, file: object = None) -> None:
        say(*self.format_help().splitlines())


def build() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The top parser, and that of each command."""
    top = _Parser(
        prog="grabp",
        description="Find x with Ax <= b, or prove that there is none.",
        epilog=_EXITS,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"grabp {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        run: str,
        usage: str,
        summary: str,
        groups: dict[str, str],
        epilog: str | None = None,
        **own: dict[str, Any],
    ) -> None:
        """`own` has what differs, for this command, from the usual meaning of a flag."""
        module, name = run.split(".")
        parser = commands.add_parser(
            name,
            prog=f"grabp {name}",
            usage=" ".join(filter(None, ["%(prog)s", usage, "[options]"])),
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            allow_abbrev=False,
        )
        parser.set_defaults(run=(module, name))
        for title, flags in groups.items():
            group = parser.add_argument_group(title)
            for flag in flags.split():
                spellings = ("-o", flag) if flag == "--output" else (flag,)
                changes = own.get(flag.removeprefix("--").replace("-", "_"), {})
                group.add_argument(*spellings, **_ARGUMENTS[flag] | changes)

    method = "--method --relaxation --blocks --theta --stop --tol --x0 --seed"
    command(
        "solving.solve",
        "FILE",
        "find a feasible x, or prove that there is none",
        {"problem": _PROBLEM, "method": method, **_SOLVING},
        _EXITS,
    )
    command(
        "solving.project",
        "FILE",
        "find the feasible x nearest to a point",
        {"problem": f"{_PROBLEM} --point", "method": "--tol --seed", **_SOLVING},
        _EXITS,
    )
    command(
        "solving.minimize",
        "FILE",
        "find the feasible x of least cost",
        {"problem": f"{_PROBLEM} --cost", "method": "--tol --seed", **_SOLVING},
        _EXITS,
        certificate={"help": "write the proof of the verdict as JSON"},
    )
    command(
        "solving.relax",
        "FILE",
        "find the x that breaks the rows least",
        {"problem": f"{_PROBLEM} {_COMPROMISE} --cost", "method": "--tol --seed", **_SOLVING},
        _EXITS,
        cost={"help": "a cost for each variable, to add to the penalty; default none"},
        certificate={"help": "write the proof of the verdict as JSON"},
    )
    command(
        "solving.reduce",
        "FILE",
        "find the rows that matter, which imply all the others",
        {
            "problem": _PROBLEM,
            "method": "--tol --seed",
            **_SOLVING,
            "output": "--output --overwrite --certificate --json",
        },
        _EXITS,
        output={"metavar": "STORE", "help": "write the smaller problem, such as to small.zarr"},
    )
    command(
        "solving.check",
        "FILE (--x FILE | --certificate FILE)",
        "check a point, or the proof of a verdict",
        {
            "problem": _PROBLEM,
            "claim": "second --x --certificate --cost --stop --tol --x0",
            "for a compromise": _COMPROMISE,
            "where it runs": _WHERE,
            "output": "--json",
        },
        "exit status: 0 it holds, 1 it does not, 2 bad input",
        certificate={"help": "the proof to check"},
        penalty={
            "help": "sum, squares or max; default that of the proof",
            "choices": ("sum", "squares", "max"),
            "default": None,
        },
        x0={"help": "the starting point that the gap rule refers to; default 0"},
    )
    command(
        "files.convert",
        "FILE -o STORE",
        "rewrite a problem as a Zarr store, in bounded memory",
        {
            "problem": _PROBLEM,
            "store": "target --output --overwrite --shuffle --seed --chunk-rows --memory-limit",
        },
        output={"metavar": "STORE", "help": "a directory or URL, such as big.zarr"},
        memory_limit={"help": "such as 2GB; default half of what is free"},
    )
    command(
        "files.generate",
        "{dense,sparse} M N -o OUTPUT",
        "write one of the paper's random feasible systems",
        {
            "system": "kind m n --density --dtype --seed",
            "output": "target --output --overwrite --chunk-rows",
        },
        output={"metavar": "OUTPUT", "help": "a Zarr store, or a .npz file"},
    )
    command(
        "files.info",
        "FILE",
        "show what is understood of a file",
        {"problem": _PROBLEM, "output": "--json"},
    )
    command(
        "compiling.compile",
        "",
        "compile the kernels for the usual kinds of matrix, so that no later call waits",
        {"where it runs": "--processes"},
    )
    return top, dict(commands.choices)


def parse(words: Sequence[str]) -> argparse.Namespace:
    top, commands = build()
    first, *rest = _negatives_attached(words) or ["--help"]
    if first not in commands:
        return top.parse_args([first, *rest])
    parser = commands[first]
    # Only the intermixed parse finds an optional positional argument that follows a flag.
    options = parser.parse_intermixed_args(rest)
    given = vars(options)
    for positional, flag in (("second", "x"), ("target", "output")):
        if given.get(positional) is not None:
            if given[flag] is not None:
                parser.error(f"--{flag} is given twice, once without the flag")
            given[flag] = given[positional]
    if "target" in given and options.output is None:
        parser.error("say where to write, with -o")
    if "x" in given and (options.x is None) == (options.certificate is None):
        parser.error("give either --x or --certificate")
    if given.get("workers") is not None and options.scheduler is not None:
        parser.error("give --workers or --scheduler, not both")
    return options


def _negatives_attached(words: Sequence[str]) -> list[str]:
    """argparse would take a value such as -2.5e3 for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.match(r"-\.?\d", word) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
