"""Several jobs on one host, whose questions share each loading of a chunk.

Each job has a thread, but only one runs at a time. When all of them wait for an answer, their
questions are put as one `Batch`. An answer depends on its question alone, so sharing changes none.
"""

import threading
from collections import defaultdict
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NamedTuple

from grabp_dist._blocks.left_rows import Room
from grabp_dist._blocks.questions import Batch, Question
from grabp_dist._core.errors import ClusterError
from grabp_dist._core.sides import Override
from grabp_dist._engines.job import Stopped
from grabp_dist._engines.protocol import Host, Leaves
from grabp_dist._engines.tree import Tree


class _Request(NamedTuple):
    question: Question[Any]
    leaves: Leaves
    tree: Tree[Any]


class _Member:
    """The host, as one of the jobs sees it."""

    def __init__(self, host: Host, job: Callable[[Host], None]) -> None:
        self.threads, self.memo = host.threads, dict(host.memo)
        self._requests: SimpleQueue[_Request | BaseException | None] = SimpleQueue()
        self._replies: SimpleQueue[BaseException | None] = SimpleQueue()
        self.request: _Request | None = None
        self._thread = threading.Thread(target=self._work, args=(job,), name="grabp-case")
        self._thread.daemon = True

    def resume(self, error: BaseException | None = None) -> None:
        """Returns once the job has its next `request`, or has ended and has none."""
        if self.request is None:
            self._thread.start()
        else:
            self._replies.put(error)
        self.request = None
        if isinstance(request := self._requests.get(), BaseException):
            raise request
        self.request = request

    def abandon(self) -> None:
        self._replies.put(GeneratorExit())

    def answer(self, question: Question[Any], leaves: Leaves, tree: Tree[Any]) -> None:
        if isinstance(question, Room):
            # A holder has room for one working set, so none of these may leave its rows there.
            for leaf, _ in leaves:
                tree.add_leaf(leaf, 0.0)
            return
        self._requests.put(_Request(question, leaves, tree))
        if error := self._replies.get():
            raise error

    def whole(self, overrides: tuple[Override, ...]) -> None:
        return None

    def _work(self, job: Callable[[Host], None]) -> None:
        try:
            job(self)
            self._requests.put(None)
        except BaseException as error:
            self._requests.put(error)


def run_together(host: Host, jobs: list[Callable[[Host], None]]) -> None:
    """Each starts from the host's memo, and the last one leaves its own."""
    members = [_Member(host, job) for job in jobs]
    try:
        for member in members:
            member.resume()
        while waiting := [member for member in members if member.request]:
            _serve(host, _next_batch(waiting))
    finally:
        for member in members:
            member.abandon()
    host.memo.update(members[-1].memo)


def _next_batch(members: list[_Member]) -> list[_Member]:
    """Questions for few chunks come first, so that their jobs catch the next full pass."""
    batches = defaultdict(list)
    for member in members:
        assert member.request
        question, leaves, tree = member.request
        batches[len(leaves), tuple(leaves), tree.count, question.is_halved].append(member)
    return batches[min(batches)]


def _serve(host: Host, members: list[_Member]) -> None:
    requests = [member.request for member in members if member.request]
    batch = Batch([request.question for request in requests])
    tree = Tree(requests[0].tree.count, batch)
    error: Exception | None = None
    try:
        host.answer(batch, requests[0].leaves, tree)
    except (Stopped, ClusterError) as stop:
        error = stop
    except Exception as failure:
        if len(members) > 1:  # The fault may be that of one job alone.
            for half in members[: len(members) // 2], members[len(members) // 2 :]:
                _serve(host, half)
            return
        error = failure
    for k, (member, request) in enumerate(zip(members, requests, strict=True)):
        for node, answers in () if error else tree.nodes.items():
            request.tree.add(node, answers[k])
            answers[k] = None
        member.resume(error)
