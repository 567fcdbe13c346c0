"""The order in which the parts in a folder were written, going by their names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from os.path import commonprefix
from typing import Any

_HEXADECIMAL = re.compile(r"[0-9a-f]+|[0-9A-F]+")


def in_written_order(paths: Iterable[str]) -> list[str]:
    """part.2 comes before part.10, as Dask counts, and 09 before 0a before 10, as Polars does."""
    folders = defaultdict(list)
    for path in paths:
        folders[path.rpartition("/")[0]].append(path)
    keys: dict[str, list[Any]] = {}
    for siblings in folders.values():
        keys |= dict(zip(siblings, map(_natural, _in_decimal(siblings)), strict=True))
    return sorted(keys, key=keys.__getitem__)


def _in_decimal(paths: list[str]) -> list[str]:
    """Hexadecimal counters, unlike random names, have a leading 0 or lie close together."""
    before = _common_start(paths)
    after = _common_start([path[len(before) :][::-1] for path in paths])
    counters = [path[len(before) : len(path) - len(after)] for path in paths]
    if not all(map(_HEXADECIMAL.fullmatch, counters)) or all(map(str.isdigit, counters)):
        return paths
    numbers = [int(counter, 16) for counter in counters]
    is_padded = before.endswith("0") and len({*map(len, counters)}) == 1
    if not is_padded and max(numbers) - min(numbers) >= 2 * len(numbers):
        return paths
    return [f"{before}{number:0{len(str(max(numbers)))}}" for number in numbers]


def _common_start(texts: list[str]) -> str:
    return commonprefix(texts)  # noqa: RUF071 - characters are meant


def _natural(path: str) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", path))]
