"""Combining answers in an order that does not depend on who gave them, or when."""

import threading
from typing import Generic

from grabp_dist._blocks.questions import Answer, Question

Node = tuple[int, int]  # level and index: it covers leaves index << level up to the next such


class Tree(Generic[Answer]):
    """A binary tree over `leaves` answers, which merges two siblings as soon as it has both.

    Floating-point sums depend on their order, and this fixes it. A worker that holds a run of
    chunks is left with O(log leaves) nodes to send.
    """

    def __init__(self, leaves: int, question: Question[Answer]) -> None:
        self.nodes: dict[Node, Answer] = {}
        self.count, self._is_halved = leaves, question.is_halved
        self._leaves = 1 << (leaves - 1).bit_length() if self._is_halved else leaves
        self._combine = question.combine
        self._lock = threading.Lock()

    def add_leaf(self, leaf: int, answer: Answer) -> None:
        """If the tree halves its leaves, 2, 4 or 8 equal workers are left with a node each."""
        level, index = 0, leaf
        if self._is_halved:
            level, index, start, stop = self._leaves.bit_length() - 1, 0, 0, self.count
            while stop - start > 1:
                middle = (start + stop + 1) // 2
                start, stop = (start, middle) if leaf < middle else (middle, stop)
                level, index = level - 1, 2 * index + (leaf >= middle)
        self.add((level, index), answer)

    def add(self, node: Node, answer: Answer) -> None:
        level, index = node
        while 1 << level < self._leaves:
            if (index ^ 1) << level < self._leaves:
                with self._lock:
                    if (level, index ^ 1) not in self.nodes:
                        self.nodes[level, index] = answer
                        return
                    sibling = self.nodes.pop((level, index ^ 1))
                pair = (sibling, answer) if index & 1 else (answer, sibling)
                answer = self._combine(*pair)
            level, index = level + 1, index >> 1
        self.nodes[level, index] = answer

    def root(self) -> Answer:
        (answer,) = self.nodes.values()
        return answer
