"""Which worker owns which chunk."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence


def place_among(
    allowed: Sequence[frozenset[str]],
    sizes: Sequence[int],
    threads: Mapping[str, int],
    preferred: Sequence[Iterable[str]],
) -> list[str]:
    """Like `place`, with each chunk on one of its `allowed` workers. The least free go first."""
    groups = defaultdict(list)
    for chunk, workers in enumerate(allowed):
        groups[workers].append(chunk)
    owners, load = [""] * len(sizes), dict.fromkeys(threads, 0)
    for workers in sorted(groups, key=len):
        chunks = groups[workers]
        own_sizes, own_preferred = [sizes[c] for c in chunks], [preferred[c] for c in chunks]
        placed = place(own_sizes, {w: threads[w] for w in workers}, own_preferred, load)
        for chunk, owner in zip(chunks, placed, strict=True):
            owners[chunk] = owner
            load[owner] += sizes[chunk]
    return owners


def place(
    sizes: Sequence[int],
    threads: Mapping[str, int],
    preferred: Sequence[Iterable[str]],
    taken: Mapping[str, int] | None = None,
) -> list[str]:
    """An owner for each chunk, with rows shared out in proportion to threads.

    A chunk goes to the first of its `preferred` workers that has room. The others are assigned
    in runs, since the answers for a run of chunks combine before they are sent. Workers may
    have `taken` rows already.
    """
    load = {worker: taken[worker] if taken else 0 for worker in sorted(threads)}
    # A worker that has more than its share already is left out of the others' shares.
    rows, sharing = sum(sizes) + sum(load.values()), sum(threads.values())
    for worker in sorted(load, key=lambda w: load[w] / threads[w], reverse=True):
        if load[worker] * sharing > rows * threads[worker]:
            rows, sharing = rows - load[worker], sharing - threads[worker]
    per_thread = rows / sharing

    def has_room(worker: str, size: int) -> bool:
        return not load[worker] or load[worker] + size / 2 <= per_thread * threads[worker]

    owners = [""] * len(sizes)
    for chunk, size in enumerate(sizes):
        for worker in preferred[chunk]:
            if worker in load and has_room(worker, size):
                owners[chunk] = worker
                load[worker] += size
                break
    open_workers = list(reversed(load))
    for chunk, size in enumerate(sizes):
        if owners[chunk]:
            continue
        while open_workers and not has_room(open_workers[-1], size):
            open_workers.pop()
        worker = open_workers[-1] if open_workers else min(load, key=lambda w: load[w] / threads[w])
        owners[chunk] = worker
        load[worker] += size
    return owners
