"""Random numbers that depend only on a seed and a row's position, and so need no generator.

Making one of NumPy's for each chunk would take longer than scanning a chunk whose rows are skipped.
"""

import numpy as np
import xxhash

from grabp_dist._blocks.jit import kernel
from grabp_dist._core.types import Floats, Indices


def uniforms(seed: tuple[int, ...], start: int, places: Indices) -> Floats:
    """A number in (0, 1) for each of the positions `start` + `places`."""
    key, out = xxhash.xxh3_64_intdigest(b"%d " * len(seed) % seed) >> 1, np.empty(len(places))
    _fill(key, start, places, out)
    return out


@kernel
def _fill(key: int, start: int, places: Indices, out: Floats) -> None:
    """This is Steele, Lea and Flood's SplitMix64, at those places of its sequence."""
    for k in range(places.size):
        z = np.uint64(key) + np.uint64(start + places[k]) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[k] = (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
