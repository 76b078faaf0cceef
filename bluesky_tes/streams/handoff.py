"""Passing a digitizer's batches to an analyzer in the same process, without reading them back from disk.

A batch leaves memory only when it is in the trace file, or when every analyzer has its tags on disk.
So a digitizer that keeps few traces, or none, never drops a batch that has not been analysed.
"""

import atexit
import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakValueDictionary

from ..analysis.errors import AnalysisWarning
from ..analysis.traces import Traces
from ..formats.trace_store import TraceWriter
from .keys import uri_of

# The queue is full at this many samples (300 MB of int16), if it also has this many batches. That is room
# for the batches whose tags wait for the next write, and for those that wait for the analyzer.
QUEUE_SAMPLES, QUEUE_BATCHES = 150_000_000, 3
PATIENCE = 10.0  # Seconds that a full queue waits for the analyzer before a batch goes to the file instead.

_by_uri: WeakValueDictionary[str, "Handoff"] = WeakValueDictionary()


def find_handoff(uri: str) -> "Handoff | None":
    """Return the hand-off of a trace file that this process is writing, if there is one."""
    return _by_uri.get(uri)


@dataclass
class _Progress:
    """The number of batches that one analyzer has analysed, and whose tags it has written."""

    analysed: int = 0
    saved: int = 0


class Handoff:
    """A bounded queue of one channel's batches, in front of its trace file.

    Parameters
    ----------
    name
        The channel, for messages.
    writer
        The trace file.
    keep_every
        One batch in this many goes to the file; none if it is 0.
    """

    def __init__(self, name: str, writer: TraceWriter, keep_every: int) -> None:
        self._name, self._writer, self._keep_every = name, writer, keep_every
        self._queue: dict[int, Traces] = {}
        self._unstored: set[int] = set()  # Batches of which the queue has the only copy.
        self._readers: dict[Any, _Progress] = {}
        self._former_readers: list[Any] = []
        self._is_complete = False
        self._changed = threading.Condition()
        _by_uri[uri_of(writer.path)] = self

    @property
    def analyzer(self) -> Any:
        """The first analyzer that reads or has read the batches, or None."""
        return next(iter([*self._readers, *self._former_readers]), None)

    # What the digitizer calls.

    def append(self, traces: Traces, announced: int) -> None:
        """Add a batch. Analyzers have been told of the first `announced` batches."""
        with self._changed:
            batch = self._writer.batches
            # An analyzer joins when it gets the descriptor, which a step scan emits after the first batch.
            is_wanted = bool(self._readers) or batch == 0
            if not is_wanted:
                self._store_for_want_of_analyzer()
            is_stored = self._keep_every > 0 and batch % self._keep_every == 0
            if not is_stored:
                self._changed.wait_for(lambda: not (self._is_full and self._lags(announced)), PATIENCE)
                is_stored = self._is_full or self._keep_every == 1  # Analysis may have failed meanwhile.
            self._writer.append(traces, with_samples=is_stored)
            if is_wanted and not self._is_full:
                self._queue[batch] = _read_only(traces)
            if not is_stored:
                self._unstored.add(batch)

    def rewind(self, batches: int) -> None:
        """Forget all but the first `batches`, so that the next ones replace them."""
        with self._changed:
            self._writer.keep(batches)
            for batch in [batch for batch in list(self._queue) if batch >= batches]:
                self._drop(batch)

    def complete(self) -> None:
        """Say that no more batches will come. The file closes once no analyzer needs it."""
        with self._changed:
            self._is_complete = True
            if not self._readers:
                try:
                    self._store_for_want_of_analyzer()
                finally:
                    self._writer.close()

    # What an analyzer calls.

    def join(self, analyzer: Any) -> None:
        """Hold batches for this analyzer."""
        with self._changed:
            if analyzer not in self._former_readers:  # A stream can get a second descriptor.
                self._readers.setdefault(analyzer, _Progress())

    def take(self, batch: int) -> Traces | None:
        """Return a batch, read-only, or None if it has to be read from the file."""
        # This takes no lock, so that analysis never waits for the digitizer to write a later batch.
        return self._queue.get(batch) if batch in self._unstored else self._queue.pop(batch, None)

    def report(self, analyzer: Any, *, analysed: int, saved: int) -> None:
        """Say how many batches are analysed, and how many have their tags on disk and may be dropped."""
        if self._keep_every == 1:
            return
        with self._changed:
            if analyzer in self._readers:
                self._readers[analyzer] = _Progress(analysed, saved)
                safe = min(progress.saved for progress in self._readers.values())
                for batch in [batch for batch in list(self._queue) if batch < safe]:
                    self._drop(batch)
                self._changed.notify_all()

    def leave(self, analyzer: Any) -> None:
        """Stop reading. All batches that have no tags on disk, now and later, go to the file."""
        with self._changed:
            if analyzer not in self._readers:
                return
            self._former_readers.append(analyzer)
            del self._readers[analyzer]
            try:
                self._store_all()
            finally:
                self._changed.notify_all()
                if self._is_complete and not self._readers:
                    self._writer.close()

    @property
    def _is_full(self) -> bool:
        batches = len(self._queue)
        return (
            batches >= QUEUE_BATCHES and batches * self._writer.example_rows["traces"].size >= QUEUE_SAMPLES
        )

    def _lags(self, announced: int) -> bool:
        return any(progress.analysed < announced for progress in self._readers.values())

    def _drop(self, batch: int) -> None:
        self._queue.pop(batch, None)
        self._unstored.discard(batch)

    def _store_all(self) -> None:
        self._keep_every = 1
        for batch in sorted(self._unstored):
            self._writer.fill(batch, self._queue[batch])
            self._drop(batch)
        self._queue.clear()

    def _store_for_want_of_analyzer(self) -> None:
        is_news = self._keep_every != 1
        self._store_all()
        if is_news:
            text = (
                f"{self._name}: all traces are stored in spite of keep_every, because no Analyzer "
                "in this process is making tags from them"
            )
            warnings.warn_explicit(text, AnalysisWarning, "bluesky_tes", 0)


@atexit.register
def _store_what_is_left() -> None:
    """Save the batches of a run whose stop document never reached the analyzer."""
    for handoff in list(_by_uri.values()):
        for analyzer in list(handoff._readers):
            handoff.leave(analyzer)


def _read_only(traces: Traces) -> Traces:
    counts = traces.counts.astype(traces.counts.dtype.newbyteorder("="), copy=False).view()
    counts.flags.writeable = False
    return replace(traces, counts=counts)
