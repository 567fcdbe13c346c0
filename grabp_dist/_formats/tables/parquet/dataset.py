"""Parquet files as one table, of which only the footers and the first rows are read here."""

import hashlib
from collections import Counter
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Floats, Indices
from grabp_dist._formats.contents import Contents
from grabp_dist._formats.tables.columns import SAMPLE_ROWS, Columns, Request, assign_columns
from grabp_dist._formats.tables.parquet.chunks import Loader, RowNames, plan_chunks, rows_in
from grabp_dist._formats.tables.parquet.files import File, Listing, footer
from grabp_dist._formats.tables.parquet.parts import doubts_about
from grabp_dist._formats.tables.parquet.values import (
    as_cells,
    fits_float32,
    is_list_of_numbers,
    is_nested,
    is_numeric,
    is_string,
    list_lengths,
)
from grabp_dist._formats.text.decoding import quoted
from grabp_dist._inputs.dask.building import from_bands

_FOOTERS_AT_ONCE = 8
# pyarrow holds a page and a dictionary of each column, about a megabyte each, in a large group.
_READER_BYTES_PER_COLUMN = 2**21


@dataclass(frozen=True)
class _Outline:
    file: File
    types: dict[str, Any]
    index: list[str]
    folder_keys: list[str]
    heights: list[int]


class Dataset:
    """The table as a source of rows. It needs `upper` if no column gives the rows their sides."""

    # A footer says too little of the values to identify them.
    digest = None

    def __init__(self, place: object, listing: Listing, request: Request) -> None:
        with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as pool:
            outlines = list(pool.map(_outline, listing.files))
        # An empty part may have been written with other types, for want of values.
        outlines = [outline for outline in outlines if any(outline.heights)] or outlines[:1]
        self._widths, unread = _nested_columns(outlines[0])
        names, self.columns = _assign(place, outlines, request, self._widths, unread)
        self._variables = tuple(names[j] for j in self.columns.variables)
        self.columns.warnings += doubts_about(listing, self._variables)
        self._column_names = [
            f"{name}[{k}]" if name in self._widths else name
            for name in self._variables
            for k in range(self._widths.get(name, 1))
        ]
        self._sides = {side: names[j] for side, j in self.columns.sides.items()}
        types = {outline.types[name] for outline in outlines for name in self._variables}
        self._dtype = np.dtype(np.float32 if all(map(fits_float32, types)) else np.float64)
        self._row_bytes = len(self._column_names) * self._dtype.itemsize + 16
        self._chunks = plan_chunks([(o.file, o.heights) for o in outlines], self._row_bytes)
        self.edges: Indices = np.cumsum([0, *map(rows_in, self._chunks)], dtype=np.int64)
        self.shape = int(self.edges[-1]), len(self._column_names)
        named_by = self.columns.names
        self.row_names = (
            None if named_by is None else RowNames(self._chunks, self.edges, names[named_by])
        )
        self.upper: Floats | None = None

    @property
    def chunk_bytes(self) -> int:
        is_cut = any(not piece.is_whole for chunk in self._chunks for piece in chunk)
        # Engines allow for twice this while a chunk loads.
        reader = is_cut * len(self._variables) * _READER_BYTES_PER_COLUMN // 2
        return int(np.diff(self.edges).max(initial=0)) * self._row_bytes + reader

    def loader(self, chunk: int) -> Loader:
        upper = (
            None if self.upper is None else self.upper[self.edges[chunk] : self.edges[chunk + 1]]
        )
        return Loader(
            self._chunks[chunk], self._variables, self._widths, self._dtype.name, self._sides, upper
        )

    def contents(self) -> Contents:
        m, _ = self.shape
        loaders = [self.loader(chunk) for chunk in range(len(self._chunks))]
        A = self._lazy("A", [loader.matrix for loader in loaders], self.shape, self._dtype)
        contents = Contents(
            A, self.upper, row_names=self.row_names, column_names=self._column_names, source=self
        )
        if self._sides:
            contents.b = self._lazy("b", [partial(lo.side, False) for lo in loaders], (m,), float)
        if self.columns.has_lower:
            lower = [partial(loader.side, True) for loader in loaders]
            contents.lower = self._lazy("lower", lower, (m,), float)
        contents.notes, contents.warnings = self.columns.notes, self.columns.warnings
        return contents

    def _lazy(self, name: str, loads: list[Any], shape: tuple[int, ...], dtype: Any) -> Any:
        if not loads:
            return np.empty(shape, dtype)
        # The key follows the files' versions, so a cluster never serves blocks from older ones.
        identity = repr((self._chunks, self._variables, self._sides)).encode(errors="replace")
        key = f"parquet-{name}-{hashlib.sha256(identity).hexdigest()[:32]}"
        return from_bands(key, [(load,) for load in loads], self.edges, shape, dtype)


def _outline(file: File) -> _Outline:
    with file.reading():
        metadata = footer(file)
        schema = file.open().schema_arrow
        heights = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        saved = (schema.pandas_metadata or {}).get("index_columns", [])
    for name, count in Counter(schema.names).items():
        if count > 1:
            raise InputError(f"{file.name}: has {count} columns named {quoted(name)}")
    types = dict(zip(schema.names, schema.types, strict=True))
    # A column that is stored counts by its own values, and not by its folder's name.
    keys = [key for key, _ in file.partition]
    file = replace(file, partition=tuple(pair for pair in file.partition if pair[0] not in types))
    # A plain range is described in place, and has no column.
    return _Outline(file, types, [name for name in saved if isinstance(name, str)], keys, heights)


def _nested_columns(first: _Outline) -> tuple[dict[str, int], list[str]]:
    """The widths of those whose first rows hold equally long lists of numbers; and the others."""
    lists = [name for name, kind in first.types.items() if is_list_of_numbers(kind)]
    widths = {}
    if lists and any(first.heights):
        with first.file.reading():
            batch = next(first.file.open(streaming=True).iter_batches(SAMPLE_ROWS, columns=lists))
        for name in lists:
            lengths = {length for length in list_lengths(batch.column(name)) if length is not None}
            if len(lengths) == 1 and 0 not in lengths:
                widths[name] = lengths.pop()
    return widths, [
        name for name, kind in first.types.items() if is_nested(kind) and name not in widths
    ]


def _assign(
    place: object,
    outlines: list[_Outline],
    request: Request,
    lists: Collection[str],
    unread: list[str],
) -> tuple[list[str], Columns]:
    """The names of the columns, and their uses."""
    first = outlines[0]
    index = {name for outline in outlines for name in outline.index}

    def columns_of(outline: _Outline) -> list[str]:
        return list(dict.fromkeys([*outline.types, *dict(outline.file.partition)]))

    names = columns_of(first)
    for outline in outlines[1:]:
        for name in sorted(set(names).symmetric_difference(columns_of(outline))):
            if name not in index:
                having, lacking = (first, outline) if name in names else (outline, first)
                raise InputError(
                    f"{lacking.file.name}: has no column {quoted(name)}, but {having.file.name} has"
                )
            names = [other for other in names if other != name]
    # pandas saves an index last, but shows it first.
    names.sort(key=lambda name: name not in index)
    if not (names := [name for name in names if name not in unread]):
        raise InputError(
            f"{place}: has neither a column of numbers nor one of equally long lists of them"
        )
    keys = {key for outline in outlines for key in outline.folder_keys}
    sample = _sample(outlines, names, lists)
    kinds = ([j for j, name in enumerate(names) if name in kind] for kind in (index, keys, lists))
    columns = assign_columns(place, names, sample, request, *kinds)
    for name in unread:
        columns.warnings.append(
            f"Dropped column {quoted(name)}, of {first.types[name]};"
            " only equally long lists of numbers are variables."
        )
    for j in columns.variables:
        if is_string(first.types[names[j]]):
            columns.warnings.append(f"Read the text in column {quoted(names[j])} as numbers.")
    for j in columns.presumed_text:
        if not is_string(kind := first.types[names[j]]) and j != columns.names:
            columns.warnings.append(f"Took column {quoted(names[j])}, of {kind}, for no variable.")
    return names, columns


def _sample(outlines: list[_Outline], names: list[str], lists: Collection[str]) -> list[list[str]]:
    """The first cells of each column, as a table in text would show them."""
    sample: dict[str, list[str]] = {name: [] for name in names}
    for outline in outlines:
        if (wanted := SAMPLE_ROWS - len(sample[names[0]])) <= 0 or not any(outline.heights):
            break
        group = next(group for group, rows in enumerate(outline.heights) if rows)
        count = min(wanted, outline.heights[group])
        stored = [name for name in names if name in outline.types]
        # The rules need the values only of text, and of what might number the rows.
        numeric = [name for name in stored if is_numeric(outline.types[name])]
        unread = {*numeric[len(outline.index) + 1 :], *lists}
        read = [name for name in stored if name not in unread]
        with outline.file.reading():
            batches = outline.file.open(streaming=True).iter_batches(count, [group], read)
            batch = next(batches) if read else {}
            found = {name: _cells(batch[name]) for name in read}
        found |= {key: [value] * count for key, value in outline.file.partition}
        for name in names:
            sample[name] += found.get(name, ["0.0"] * count)
    for name in names:
        types = {outline.types.get(name) for outline in outlines} - {None}
        if not sample[name] and not any(map(is_numeric, types)):
            sample[name] = ["text"]
    return list(sample.values())


def _cells(column: Any) -> list[str]:
    """Times and the like are text to the rules, however they would print."""
    if is_numeric(column.type) or is_string(column.type):
        return as_cells(column)
    return ["text"] * len(column)
