"""Which worker owns which chunk."""

from collections.abc import Iterable, Mapping, Sequence


def place(
    sizes: Sequence[int], threads: Mapping[str, int], preferred: Sequence[Iterable[str]]
) -> list[str]:
    """An owner for each chunk, with rows shared out in proportion to threads.

    A chunk goes to the first of its `preferred` workers that has room. The others are assigned
    in runs, since the answers for a run of chunks combine before they are sent.
    """
    per_thread = sum(sizes) / sum(threads.values())
    load = dict.fromkeys(sorted(threads), 0)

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
