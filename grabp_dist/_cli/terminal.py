"""What the command tells its caller: findings on stdout, remarks on stderr, an exit status."""

import json
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any, TextIO

from grabp_dist._api.display import activity, on_terminal, plain

# Messages are written for Python. These are the places where they name an argument.
_ARGUMENT = re.compile(
    r"^(?:tol|x0|point|cost|weights|seed|threads|theta|relaxation|density|max_iter|\w+_limit)"
    r"(?= must| has| is| does)"
    r"|(?<=[ (])(?:max_iter|time_limit|memory_limit|chunk_rows)(?=[ ,.]|$)(?!\.\w)"
    r"|(?<=Pass x as )x0"
)


class Exit(IntEnum):
    SUCCESS = 0
    NO_VERDICT = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    UNBOUNDED = 4


def say(*lines: str) -> None:
    _write(sys.stdout, "".join(f"{plain(line)}\n" for line in lines))


def say_json(fields: dict[str, Any]) -> None:
    _write(sys.stdout, json.dumps(_finite(fields), allow_nan=False) + "\n")


def remark(text: str) -> None:
    with suppress(OSError):  # there is nowhere left to complain
        _write(sys.stderr, f"{plain(text)}\n")


def with_flags(message: str) -> str:
    message = re.sub(r"\bmethod='([\w-]+)'", r"--method \1", message)
    message = re.sub(r"\bpenalty='(\w+)'", r"--penalty \1", message)
    message = message.replace("`relax`", "`grabp relax`")
    return _ARGUMENT.sub(lambda name: "--" + name[0].replace("_", "-"), message)


@contextmanager
def working(label: str) -> Iterator[None]:
    """On a terminal, show `label`, and then a bar for each long read or write."""
    if not on_terminal():
        yield
        return
    from grabp_dist._core.progress import watching

    with activity(label) as line, watching(line.update):
        yield


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Otherwise Python flushes again on its way out, and complains.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
