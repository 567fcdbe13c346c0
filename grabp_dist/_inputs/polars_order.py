"""What a Polars plan says of the order of its rows."""

import re
from typing import Any

from grabp_dist._inputs.dask.row_order import Shuffles

_JOIN = re.compile(r"(?!ASOF)\w+ JOIN")
_REGROUPING = re.compile(
    r"(AGGREGATE|UNIQUE)(?!\[maintain_order: true)|UNION\[maintain_order: false"
    r"|SELECT .*\.unique\(\)"
)


def shuffles_of_parts(query: Any, count: int) -> list[Shuffles]:
    """The steps of undefined order under each of `count` frames that `query` puts side by side.

    Polars runs a step once for all the frames only if it lies in a cache that they share.
    """
    lines = [(len(line) - len(line.lstrip()), line.strip()) for line in query.explain().split("\n")]
    joins_keep_order = _joins_keep_order(query)
    of_caches: dict[str, list[tuple[int, bool]]] = {}

    def children(parent: int) -> list[int]:
        found: list[int] = []
        for k in range(parent + 1, len(lines)):
            if lines[k][0] <= lines[parent][0]:
                break
            if not found or lines[k][0] <= lines[found[-1]][0]:
                found.append(k)
        return found

    def steps(level: list[int]) -> list[tuple[int, bool]]:
        """Each one's line, and whether a sort follows it. An input may hang from a later line."""
        found = []
        for k in level:
            text, below = lines[k][1], steps(children(k))
            if text.startswith("CACHE"):
                below = of_caches.setdefault(text.partition(",")[0], below)
            elif text.startswith("SORT"):
                below = [(step, True) for step, _ in below]
            elif _REGROUPING.match(text) or (_JOIN.match(text) and not joins_keep_order):
                below = [(k, False)]
            found += below
        return found

    roots = [[k for k in range(len(lines)) if not lines[k][0]] or [0]]
    if count > 1:
        top = next((k for k, (_, text) in enumerate(lines) if text == "HCONCAT"), 0)
        roots = [[k] for k in children(top)]
    if len(roots) != count:  # a plan of another form, so no step can be taken as shared
        found = steps(list(range(len(lines))))
        return [Shuffles(frozenset([str(k)] * bool(found)), not found) for k in range(count)]
    return [
        Shuffles(
            frozenset(str(step) for step, _ in found), all(is_sorted for _, is_sorted in found)
        )
        for found in map(steps, roots)
    ]


def _joins_keep_order(query: Any) -> bool:
    """The printed plan leaves this option out. It is shown only to engines that plug in."""
    try:
        visitor = query._ldf.visit()
        pending = [visitor.get_node()]
        while pending:
            visitor.set_node(pending.pop())
            pending += visitor.get_inputs()
            if type(node := visitor.view_current_node()).__name__ == "Join":
                how, *_, order = node.options
                if order not in ("left", "right", "left_right", "right_left") and how[0] != "AsOf":
                    return False
    except Exception:  # it is not a public interface, and has no errors of its own
        return False
    return True
