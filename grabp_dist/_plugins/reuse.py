"""A `Model` that serves one modelling problem for as long as its matrix stays the same."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from grabp_dist._api import calls
from grabp_dist._api.model import Model
from grabp_dist._api.running import Place
from grabp_dist._core.result import Result
from grabp_dist._core.types import Matrix


class LastModel:
    def __init__(self) -> None:
        self._model: Model | None = None
        self._A: Matrix = np.zeros((0, 0))
        self._place: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A problem that is pickled or copied starts afresh."""
        return LastModel, ()

    def of(self, system: Mapping[str, Any], place: dict[str, Any]) -> Model:
        if self._model and place == self._place and _is_same(system["A"], self._A):
            lower = -np.inf if system["lower"] is None else system["lower"]
            self._model.update(b=system["b"], lower=lower, bounds=system["bounds"])
            return self._model
        self._model = None  # Its chunks are freed before the new ones are loaded.
        self._model, self._A, self._place = Model(**system, **place), system["A"], place
        return self._model


def solved(
    call: str, system: Mapping[str, Any], keywords: Mapping[str, Any], last: LastModel | None
) -> Result:
    own = dict(keywords)
    if last is None or own.get("checkpoint"):
        return cast(Result, getattr(calls, call)(**system, **own))
    place = {name: own.pop(name) for name in Place._fields if name in own}
    return cast(Result, getattr(last.of(system, place), call)(**own))


def _is_same(A: Matrix, B: Matrix) -> bool:
    if type(A) is not type(B) or A.shape != B.shape:
        return False
    if isinstance(A, np.ndarray):
        return np.array_equal(A, B)
    return all(np.array_equal(getattr(A, v), getattr(B, v)) for v in ("indptr", "indices", "data"))
