"""Sizes that a file may claim, checked before anything is allocated."""

from grabp_dist._core.errors import InputError

FREE_EXPANSION = 256 * 2**20
LARGEST_RATIO = 500
FREE_DIMENSION = 20_000_000
LONGEST_LINE = 64 * 2**20


def largest_expansion(packed: int) -> int:
    return max(FREE_EXPANSION, LARGEST_RATIO * packed)


def check_expansion(place: object, packed: int, expanded: int) -> None:
    if expanded > largest_expansion(packed):
        raise InputError(
            f"{place}: expands past the limit for compressed data ({FREE_EXPANSION // 2**20} MiB"
            f" and {LARGEST_RATIO} times its size); if you trust it, save it uncompressed"
        )


def check_shape(place: object, shape: tuple[int, ...], entries: int) -> None:
    """Empty rows and columns cost nothing in a file, but they do in memory."""
    if min(shape, default=0) < 0 or max(shape, default=0) > max(FREE_DIMENSION, 100 * entries):
        size = " x ".join(f"{length:,}" for length in shape)
        raise InputError(f"{place}: a size of {size} is not credible for {entries:,} entries")
