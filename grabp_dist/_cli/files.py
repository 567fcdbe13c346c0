"""The commands convert, generate and info."""

import dataclasses
import secrets
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from grabp_dist._cli.paths import check_apart
from grabp_dist._cli.terminal import Exit, remark, say, say_json, working
from grabp_dist._core.errors import InputWarning
from grabp_dist._formats.contents import counted
from grabp_dist._io.describe import describe

_KINDS = {
    "upper": "bounded above",
    "lower": "bounded below",
    "range": "bounded on both sides",
    "equal": "fixed",
    "free": "free",
}


def convert(options: Namespace) -> Exit:
    from grabp_dist._io.convert import convert

    check_apart(options, ["output"])
    with reading(options.file) as warned:
        convert(
            options.file,
            options.output,
            rhs=options.rhs,
            rhs_column=options.rhs_column,
            objective_bound=options.objective_bound,
            shuffle=options.shuffle,
            seed=options.seed,
            chunk_rows=options.chunk_rows,
            overwrite=options.overwrite,
            memory_limit=options.memory_limit,
        )
        found = describe(options.output)
    remark_notes(found.notes, warned)
    say(f"Wrote {options.output}: {_size(*found.shape)}, {found.storage} {found.dtype}.")
    return Exit.SUCCESS


def generate(options: Namespace) -> Exit:
    from grabp_dist._io.generate import generate

    seed = secrets.randbits(32) if options.seed is None else options.seed
    with working(f"Writing {options.output}"):
        generate(
            options.output,
            options.kind,
            options.m,
            options.n,
            seed=seed,
            dtype=options.dtype,
            density=options.density,
            chunk_rows=options.chunk_rows,
            overwrite=options.overwrite,
        )
    size = _size(options.m, options.n)
    say(f"Wrote {options.output}: {size}, {options.kind} {options.dtype}, seed {seed}.")
    return Exit.SUCCESS


def info(options: Namespace) -> Exit:
    with reading(options.file):
        found = describe(options.file, options.rhs, options.objective_bound, options.rhs_column)
    if options.json:
        say_json(dataclasses.asdict(found))
        return Exit.SUCCESS
    entries = "" if found.entries is None else f", {found.entries:,} entries"
    named = {"rows": found.has_row_names, "variables": found.has_column_names}
    facts = [
        ("format", ", ".join(filter(None, (found.format, found.compression)))),
        ("matrix", f"{_size(*found.shape)}, {found.storage} {found.dtype}{entries}"),
        ("rows", _kinds(found.rows or {}, _KINDS | {"equal": "held equal"})),
        ("variables", _kinds(found.bounds, _KINDS)),
        ("objective", _objective(found.objective) if found.objective else ""),
        ("names", " and ".join(part for part, has in named.items() if has) or "none"),
        *(("warning" if note in found.warnings else "note", note) for note in found.notes),
    ]
    say(options.file, *(f"  {name:<11}{value}" for name, value in facts if value))
    return Exit.SUCCESS


@contextmanager
def reading(path: str) -> Iterator[list[str]]:
    """Show progress, and then the warnings. Yields a list that gains their texts."""
    warned: list[str] = []
    try:
        with working(f"Reading {path}"), warnings.catch_warnings():
            warnings.filterwarnings("always", category=InputWarning)
            warnings.showwarning = lambda message, *_, **__: warned.append(str(message))
            yield warned
    finally:
        warned[:] = dict.fromkeys(text.removeprefix(f"{path}: ") for text in warned)
        for text in warned:
            remark(f"warning: {text}")


def remark_notes(notes: Iterable[str], warned: list[str]) -> None:
    for note in notes:
        if note not in warned:
            remark(f"note: {note}")


def _size(rows: int, columns: int) -> str:
    return f"{rows:,} x {columns:,}"


def _objective(outline: dict[str, Any]) -> str:
    parts = ["maximise" if outline["maximise"] else "minimise", counted(outline["costs"], "cost")]
    parts += ["quadratic terms"] * outline["quadratic"]
    parts += [f"constant {outline['offset']:g}"] * (outline["offset"] != 0)
    return ", ".join(parts)


def _kinds(counts: dict[str, int], words: dict[str, str]) -> str:
    return ", ".join(f"{count:,} {words[kind]}" for kind, count in counts.items() if count)
