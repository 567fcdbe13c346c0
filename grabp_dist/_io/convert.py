"""Rewrite any problem file as a store, in bounded memory."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from grabp_dist._core.arguments import whole_number
from grabp_dist._core.errors import InputError
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.problem import Problem
from grabp_dist._formats.input_file import InputFile
from grabp_dist._inputs.arrays import is_sparse
from grabp_dist._inputs.normalise import as_bounds
from grabp_dist._io.load import Arguments, find, load_found
from grabp_dist._io.stream import RowStream
from grabp_dist._store.folder import LocalFolder, Location, Options, open_folder
from grabp_dist._store.pieces import checked_seed, default_chunk_rows
from grabp_dist._store.save import Feed, problem_feed, write_feed
from grabp_dist._store.shuffle import Spool
from grabp_dist._store.write import Draft


def convert(
    infile: Location,
    target: Location,
    *,
    rhs: Any = None,
    rhs_column: str | int | None = None,
    objective_bound: float | str | None = None,
    shuffle: bool = False,
    seed: int | None = None,
    chunk_rows: int | None = None,
    blocks: int | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    storage_options: Options = None,
) -> None:
    """Write the problem that `load` gives, with the same arguments, to `target`.

    With `shuffle`, the rows take a uniformly random order, so that the chunks are the paper's
    random partition. `blocks` asks for chunks of ceil(m / blocks) rows.
    """
    if chunk_rows is not None and blocks is not None:
        raise InputError("give chunk_rows or blocks, not both")
    if seed is not None and not shuffle:
        raise InputError("a seed applies only to a shuffle")
    chunk_rows = None if chunk_rows is None else whole_number("chunk_rows", chunk_rows, 1)
    blocks = None if blocks is None else whole_number("blocks", blocks, 1)
    seed = checked_seed(seed) if shuffle else None
    arguments = Arguments.checked(rhs, rhs_column, objective_bound, storage_options)
    memory = memory_budget(memory_limit)
    draft = Draft(open_folder(target, storage_options), overwrite)

    with (
        draft.open(),
        _scratch(draft) as scratch,
        _feed(infile, arguments, memory // 2, scratch) as feed,
    ):
        first = list(islice(pieces := iter(feed.pieces), 1))
        feed = replace(feed, pieces=chain(first, pieces))
        # The first rows of a sparse file say nothing of how dense the later ones are.
        size_unclear = blocks or (not chunk_rows and first and is_sparse(first[0].A))
        if shuffle or (feed.rows is None and size_unclear):
            spool = Spool(scratch, memory, seed)
            spool.fill(feed.pieces, feed.rows)
            height = feed.chunk_rows or default_chunk_rows(spool.row_bytes, spool.rows)
            feed = Feed(spool.drain(), feed.rest, spool.rows, height)
        if shuffle:
            rest = feed.rest()
            noted = replace(rest, notes=(*rest.notes, f"Shuffled the rows with seed {seed}."))
            feed = replace(feed, rest=lambda: noted)
        if blocks and feed.rows:
            chunk_rows = math.ceil(feed.rows / blocks)
        write_feed(draft, feed, chunk_rows, memory // 2)


@contextmanager
def _scratch(draft: Draft) -> Iterator[Path]:
    # The target's disk has room for the problem, while the system's temporary one may be memory.
    local = isinstance(draft.root, LocalFolder)
    parent = os.path.dirname(draft.root.url) if local else None
    writable = parent if parent and os.access(parent, os.W_OK) else None
    with TemporaryDirectory(prefix="grabp-scratch-", dir=writable) as directory:
        yield Path(directory)


@contextmanager
def _feed(path: Location, arguments: Arguments, memory: int, scratch: Path) -> Iterator[Feed]:
    found = find(path, arguments.storage_options, memory)
    if not isinstance(found, InputFile):
        with problem_feed(load_found(path, found, arguments), memory) as feed:
            yield feed
        return
    with RowStream(found, arguments, memory, scratch) as stream:

        def rest() -> Problem:
            return Problem(
                np.empty((0, stream.columns)),
                None,
                bounds=as_bounds(stream.bounds, stream.columns),
                row_names=stream.row_names,
                column_names=stream.column_names,
                notes=tuple(stream.notes),
                objective=stream.objective,
            )

        yield Feed(stream.pieces, rest)
