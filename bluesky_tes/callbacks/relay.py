"""A stage in the document stream that works in a thread of its own."""

import itertools
import logging
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from event_model import DocumentNames

from ..analysis.errors import AnalysisWarning

Document = dict[str, Any]
Callback = Callable[[str, Document], object]

BACKLOG = 32  # Documents that may wait; a batch has about four. Beyond this, their source has to wait.

log = logging.getLogger(__name__)


class _Failure(NamedTuple):
    token: int  # Of the subscriber, or -1 for the relay itself.
    description: str
    error: BaseException


class Relay(ABC):
    """Takes documents without waiting for `_process`, which passes them on, in order, with `_emit`.

    At a stop document it does wait, so that a run is complete downstream when its plan returns.
    """

    def __init__(self) -> None:
        self._subscribers: dict[int, tuple[Callback, str]] = {}
        self._tokens = itertools.count()
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=type(self).__name__)
        self._backlog: deque[Future[None]] = deque()
        self._warnings: deque[str] = deque()
        self._failures: deque[_Failure] = deque()
        self._logged: set[tuple[int, type]] = set()

    def subscribe(self, callback: Callback, name: str = "all") -> int:
        """Send documents to a callback, as `RunEngine.subscribe` does.

        An error in a callback fails the run, but all other callbacks still get every document.
        Every error is logged. If several callbacks fail, the error of the one that subscribed first
        is raised, with the others as its notes.

        Parameters
        ----------
        callback
            Called as ``callback(name, document)``, in the analyzer's thread.
        name
            The kind of document to send, such as ``"event"`` or ``"stop"``, or ``"all"``.

        Returns
        -------
        int
            A token for `unsubscribe`.

        Raises
        ------
        TypeError
            If `callback` cannot be called.
        ValueError
            If no kind of document has that name.
        """
        if not callable(callback):
            raise TypeError(f"subscribe takes a callback and then a document name, not {callback!r} first")
        names = ["all", *(kind.value for kind in DocumentNames)]
        if name not in names:
            raise ValueError(f"no document is called {name!r}; choose from {', '.join(names)}")
        token = next(self._tokens)
        self._subscribers[token] = callback, name
        return token

    def unsubscribe(self, callback: int | Callback) -> None:
        """Stop sending documents to a callback.

        Parameters
        ----------
        callback
            The token that `subscribe` returned, or the callback itself. An old token is ignored.

        Raises
        ------
        ValueError
            If a callback is given that is not subscribed.
        """
        if isinstance(callback, int):
            self._subscribers.pop(callback, None)
            return
        for token, (subscriber, _) in list(self._subscribers.items()):
            if subscriber == callback:
                del self._subscribers[token]
                return
        raise ValueError(f"{callback!r} is not subscribed")

    def wait(self) -> None:
        """Return once all documents received so far have been passed on. A subscriber must not call this."""
        self._worker.submit(lambda: None).result()

    def __call__(self, name: str, doc: Document) -> None:
        """Take the next document. Raise the errors and warnings that earlier documents caused."""
        self._backlog.append(self._worker.submit(self._process_safely, name, doc))
        allowed = 0 if name == "stop" else BACKLOG
        while self._backlog and (len(self._backlog) > allowed or self._backlog[0].done()):
            self._backlog.popleft().result()
        try:
            while self._warnings:  # No line of the caller's is to blame, so none is shown.
                warnings.warn_explicit(self._warnings.popleft(), AnalysisWarning, "bluesky_tes", 0)
        finally:
            self._raise_failures()

    @abstractmethod
    def _process(self, name: str, doc: Document) -> None: ...

    def _process_safely(self, name: str, doc: Document) -> None:
        if name == "start":
            self._logged.clear()
        try:
            self._process(name, doc)
        except BaseException as error:
            self._record(-1, self, name, error)

    def _emit(self, name: str, doc: Document) -> None:
        for token, (callback, wanted) in list(self._subscribers.items()):
            if wanted in ("all", name):
                try:
                    callback(name, doc)
                except BaseException as error:  # The others, one of which stores the run, must still get it.
                    self._record(token, callback, name, error)

    def _record(self, token: int, callback: object, name: str, error: BaseException) -> None:
        culprit = getattr(callback, "__qualname__", type(callback).__name__)
        description = f"{culprit} failed on the {name} document: {error!r}"
        if (token, type(error)) not in self._logged:  # A broken callback tends to fail on every document.
            self._logged.add((token, type(error)))
            log.error("%s", description, exc_info=error)
        self._failures.append(_Failure(token, description, error))

    def _raise_failures(self) -> None:
        failures = [self._failures.popleft() for _ in range(len(self._failures))]
        if failures:
            failures.sort(key=lambda failure: failure.token)  # `attach` subscribes the storage first.
            for description in dict.fromkeys(failure.description for failure in failures):
                failures[0].error.add_note(description)
            raise failures[0].error
