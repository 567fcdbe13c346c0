"""Checkpoints: a NumPy .npz archive with a JSON header, and nothing pickled."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from grabp_dist._core.atomic import atomic_write
from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import HISTORY_FIELDS
from grabp_dist._core.types import Floats
from grabp_dist._methods.run import Method, State
from grabp_dist._methods.stopping import Rule

FORMAT = "grabp-checkpoint"
VERSION = 2
_FURTHER = "further_"  # begins the names of a method's own arrays. Only those need version 2.
_ARRAYS = ("x", "best_x", "momentum", "history")


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], method: Method, rule: Rule, x0: Floats
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a path, not {path!r}")
        self._path, self._columns = Path(path), len(x0)
        # These shape the iterates, and so may not change when a run is resumed.
        self._call = {
            "method": {"name": type(method).__name__, **_settings(method)},
            "stop": rule.name,
            "tol": rule.tol,
            "x0": hashlib.sha256(x0.tobytes()).hexdigest(),
        }
        if not self._path.parent.is_dir():
            raise InputError(f"checkpoint {path}: the folder {self._path.parent} does not exist")

    def write(self, state: State) -> None:
        scalars = {name: value for name, value in vars(state).items() if name not in _ARRAYS}
        further = {_FURTHER + name: array for name, array in scalars.pop("arrays").items()}
        scalars["rule"] = dataclasses.asdict(state.rule)
        version = VERSION if further else 1
        header = {"format": FORMAT, "version": version, "call": self._call, "state": scalars}
        with atomic_write(self._path) as file:
            np.savez(
                file,
                header=np.frombuffer(json.dumps(header).encode(), np.uint8),
                x=state.x,
                best_x=state.best_x,
                momentum=state.momentum,
                history=np.array(state.history, HISTORY_FIELDS),
                **further,
            )

    def read(self, seed: int | None) -> State | None:
        """The saved state, or None if there is none yet."""
        if not self._path.exists():
            return None
        try:
            call, state = self._parse()
        except InputError:
            raise
        except Exception as error:  # zipfile and NumPy raise many kinds on damaged bytes
            raise self._refusal("is damaged, or is not a checkpoint") from error
        if state.x.shape != (self._columns,):
            raise self._refusal(f"belongs to another problem, of {state.x.size} variables")
        given = {**self._call, "seed": state.seed if seed is None else seed}
        for name, saved in {**call, "seed": state.seed}.items():
            if given.get(name) != saved:
                was = "" if name == "x0" else f" ({saved})"
                raise self._refusal(f"was written by a call with another {name}{was}")
        return state

    def _parse(self) -> tuple[dict[str, Any], State]:
        with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip():  # NumPy stops reading, unchecked, where a header tells it to
                raise ValueError("bad checksum")
            header = json.loads(archive["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError(header["format"])
            if header["version"] > VERSION:
                raise InputError(
                    f"checkpoint {self._path} has format version {header['version']}, and this "
                    f"release reads up to {VERSION}; upgrade grabp-dist"
                )
            fields = header["state"] | {name: archive[name] for name in _ARRAYS}
            further = [name for name in archive if name.startswith(_FURTHER)]
            fields["arrays"] = {name.removeprefix(_FURTHER): archive[name] for name in further}
        fields["rule"] = Rule(**fields["rule"])
        fields["milestone"] = tuple(fields["milestone"])
        fields["history"] = fields["history"].tolist()
        return header["call"], State(**fields)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"checkpoint {self._path} {reason}; delete it or choose another path")


def _settings(method: Method) -> dict[str, Any]:
    """The method's fields as JSON, with a hash in place of an objective."""
    settings = dict(vars(method))
    if isinstance(objective := settings.get("objective"), Objective):
        numbers = np.append(objective.costs, [objective.offset, objective.maximise])
        digest = hashlib.sha256(numbers.tobytes())
        if objective.hessian:
            Q = objective.hessian.matrix()
            for part in (Q,) if isinstance(Q, np.ndarray) else (Q.data, Q.indices, Q.indptr):
                digest.update(part.astype(np.float64).tobytes())
        settings["objective"] = digest.hexdigest()[:16]
    return settings
