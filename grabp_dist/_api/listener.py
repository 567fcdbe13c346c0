"""The user's side of a solve: signals, the callback, the progress display and the checkpoint."""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from grabp_dist._core.result import CaseDone, Progress, StageProgress
from grabp_dist._methods.run import State


class UserListener:
    def __init__(self, show: Callable[[Any], None] | None = None) -> None:
        self.callback: Callable[[Progress], object] | None = None
        self.save: Callable[[State], None] | None = None
        self._show = show
        self._interrupted = False
        self._numpy_errors = np.geterr()

    def interrupted(self) -> bool:
        return self._interrupted

    def tell(self, news: Progress | StageProgress | CaseDone | State) -> None:
        if isinstance(news, State):
            if self.save:
                self.save(news)
            return
        if self._show:
            self._show(news)
        if self.callback and isinstance(news, Progress):
            try:
                with np.errstate(**self._numpy_errors):
                    reply = self.callback(news)
            except KeyboardInterrupt:
                reply = True
            # Only True stops, so a callback may end in a call that returns something else.
            self._interrupted |= reply is True or reply is np.True_

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let Ctrl-C and SIGTERM end the solve in good order. A second one acts as usual.

        A handler that the program has set itself is left alone.
        """
        usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
        if multiprocessing.parent_process() is not None:
            del usual[signal.SIGTERM]  # a pool sends it only once, and then waits for the exit
        if threading.current_thread() is not threading.main_thread():
            usual = {}
        taken = {number: old for number, old in usual.items() if signal.getsignal(number) == old}

        def restore() -> None:
            for number, old in taken.items():
                signal.signal(number, old)

        def interrupt(number: int, frame: FrameType | None) -> None:
            self._interrupted = True
            restore()

        for number in taken:
            signal.signal(number, interrupt)
        try:
            yield
        finally:
            restore()
