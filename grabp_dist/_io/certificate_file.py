"""Certificates as versioned JSON, whose floats read back exactly."""

import json
from typing import Any

import numpy as np

from grabp_dist._core.atomic import atomic_write
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.result import Result
from grabp_dist._formats.input_file import InputFile, PathLike, read_up_to

FORMAT = "grabp-certificate"
VERSION = 3  # a proof is written in the first version that can hold it, which more releases read
_PAIRS = (("rows", "weights"), ("bound_columns", "bound_weights"))


def certificate_fields(certificate: Certificate) -> dict[str, list[Any]]:
    return {name: getattr(certificate, name).tolist() for pair in _PAIRS for name in pair}


def write_certificate(path: PathLike, result: Result, penalty: str | None = None) -> None:
    """For a result that is infeasible, optimal or unbounded. A compromise has a `penalty`."""
    fields: dict[str, Any] = {"format": FORMAT, "version": 1}
    if result.certificate is None:
        fields |= {"version": 2, "claim": result.status, "x": result.x.tolist()}
        fields |= {"version": 3, "penalty": penalty} if penalty else {}
    if result.ray is not None:
        fields["ray"] = result.ray.tolist()
    elif weights := result.certificate or result.duals:
        fields |= certificate_fields(weights)
    with atomic_write(path) as file:
        file.write(f"{json.dumps(fields, allow_nan=False)}\n".encode())


def read_certificate(path: PathLike) -> dict[str, Any]:
    """The file's evidence, as arguments for `check`."""
    infile = InputFile(path)
    with infile.reading() as read:
        content = read_up_to(read, None)
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise infile.error(f"is not a certificate, which is JSON ({error})") from error
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise infile.error("is not a certificate; `grabp solve --certificate FILE` writes one")
    if fields.get("version") not in range(1, VERSION + 1):
        raise infile.error(
            f"has format version {fields.get('version')!r}, and this release reads up to "
            f"{VERSION}; upgrade grabp-dist"
        )
    claim = "infeasible" if fields["version"] == 1 else fields.get("claim")
    if claim == "infeasible":
        return {"certificate": _weights(infile, fields)}
    if claim not in ("optimal", "unbounded"):
        raise infile.error(f'"claim" must be "optimal" or "unbounded", not {claim!r}')
    evidence = {"x": _array(infile, fields, "x", whole=False)}
    if fields["version"] == 3:
        evidence["penalty"] = penalty = fields.get("penalty")
        if penalty not in ("sum", "squares", "max"):
            raise infile.error(f'"penalty" must be "sum", "squares" or "max", not {penalty!r}')
    if claim == "optimal":
        return evidence | {"duals": _weights(infile, fields)}
    return evidence | {"ray": _array(infile, fields, "ray", whole=False)}


def _weights(infile: InputFile, fields: dict[str, Any]) -> Certificate:
    arrays = {}
    for numbers, weights in _PAIRS:
        arrays[numbers] = _array(infile, fields, numbers, whole=True)
        arrays[weights] = _array(infile, fields, weights, whole=False)
        if len(arrays[numbers]) != len(arrays[weights]):
            raise infile.error(f'"{numbers}" and "{weights}" differ in length')
    return Certificate(**arrays)


def _array(infile: InputFile, fields: dict[str, Any], name: str, whole: bool) -> Any:
    values, types = fields.get(name), (int,) if whole else (int, float)
    refusal = infile.error(f'"{name}" must be a list of {"whole" if whole else "finite"} numbers')
    if not isinstance(values, list) or any(type(value) not in types for value in values):
        raise refusal
    try:
        array = np.array(values, np.int64 if whole else np.float64)
    except OverflowError:
        raise refusal from None
    if not np.isfinite(array).all():
        raise refusal
    return array
