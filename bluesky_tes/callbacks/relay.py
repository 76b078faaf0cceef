"""A stage in the document stream that works in a thread of its own."""

import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ..analysis.errors import AnalysisWarning

Document = dict[str, Any]
Callback = Callable[[str, Document], object]

BACKLOG = 32  # Documents, of which a batch has four. Beyond it, the source of the documents has to wait.


class Relay(ABC):
    """Takes documents without waiting for `_process`, which passes them on, in order, with `_emit`.

    At a stop document it does wait, so a run is complete downstream by the time its plan returns.
    """

    def __init__(self) -> None:
        self._subscribers: list[Callback] = []
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=type(self).__name__)
        self._backlog: deque[Future[None]] = deque()
        self._warnings: deque[str] = deque()
        self._errors: deque[BaseException] = deque()

    def subscribe(self, callback: Callback) -> None:
        """Send all documents to `callback`. As with a RunEngine, an error in it fails the run."""
        self._subscribers.append(callback)

    def unsubscribe(self, callback: Callback) -> None:
        """Undo `subscribe`."""
        self._subscribers.remove(callback)

    def __call__(self, name: str, doc: Document) -> None:
        self._backlog.append(self._worker.submit(self._process, name, doc))
        allowed = 0 if name == "stop" else BACKLOG
        while self._backlog and (len(self._backlog) > allowed or self._backlog[0].done()):
            if error := self._backlog.popleft().exception():
                self._errors.append(error)
        while self._warnings:  # No line of the caller's is to blame, so none is shown.
            warnings.warn_explicit(self._warnings.popleft(), AnalysisWarning, "bluesky_tes", 0)
        if self._errors:
            first = self._errors[0]
            self._errors.clear()
            raise first

    @abstractmethod
    def _process(self, name: str, doc: Document) -> None: ...

    def _emit(self, name: str, doc: Document) -> None:
        for callback in tuple(self._subscribers):
            try:
                callback(name, doc)
            except Exception as error:  # The others, one of which stores the run, must still get it.
                self._errors.append(error)
