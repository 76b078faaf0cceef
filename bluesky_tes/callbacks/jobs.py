"""One channel in one run: fetching its batches, and handing them to the job that analyses them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from ..analysis.notes import Note
from ..analysis.tags import Tags
from ..analysis.traces import Traces
from ..formats.trace_store import kept_batches, read_batches
from ..streams.handoff import find_handoff
from ..streams.keys import digitizers_in, path_of
from .relay import Document
from .results import Results


class Batch(NamedTuple):
    """Traces, with the event that they belong to. A fly scan has no events."""

    traces: Traces
    event: Document | None
    was_kept: bool = True  # If not, the samples were never stored, and are zeros here.

    @property
    def readings(self) -> Document:
        """What the other devices read in the same event."""
        return self.event["data"] if self.event else {}


class Job(ABC):
    """What is done with one channel's batches in one run.

    Attributes
    ----------
    columns
        The data keys of what `add` returns.
    tags
        Those of the latest batch, if the job makes tags.
    """

    def __init__(self) -> None:
        self.columns: dict[str, Document] = {}
        self.tags: Tags | None = None

    @property
    def saved_traces(self) -> int | None:
        """The number of traces whose tags are on disk, or None if the job saves no tags."""
        return None

    @abstractmethod
    def add(self, batch: Batch) -> dict[str, float]:
        """Take a batch, and return the values of the columns."""

    @abstractmethod
    def finish(self, stop: Document) -> None:
        """Publish the results for the whole run."""

    def abandon(self, *, keep_tags: bool) -> None:  # noqa: B027
        """Clean up after a failure."""


class Channel:
    """Runs the job of one channel. An error ends that job and nothing else.

    Parameters
    ----------
    data_keys
        Of the stream that holds the channel's traces.
    results
        Where its results go.
    reader
        The object that joined the digitizer's hand-off.
    is_live
        Whether the traces are being recorded now.
    """

    def __init__(self, data_keys: Document, results: Results, reader: object, is_live: bool) -> None:
        uri = digitizers_in(data_keys)[results.name]
        self.results = results
        self.trace_file: Path = path_of(uri)
        self.job: Job | None = None  # None after a failure.
        self.columns: dict[str, Document] = {}
        self.listeners: list[Callable[[Tags], None]] = []
        self.awaiting_event = range(0)  # Batches that were announced, and whose event comes next.
        self._batch_size = data_keys[f"{results.name}_traces"]["shape"][0]
        self._is_thinned = f"{results.name}_kept" in data_keys
        self._reader, self._is_live = reader, is_live
        self._handoff = find_handoff(uri) if is_live else None
        self._kept: list[bool] | None = [] if self._is_thinned else None

    def begin(self, make_job: Callable[[], Job]) -> None:
        """Start the job."""
        with self._guard():
            self.job = make_job()
            self.columns = self.job.columns
            if self.job.saved_traces is None:
                self._leave_handoff()

    def analyze(self, batches: range, event: Document | None) -> Iterator[dict[str, float]]:
        """Analyse these batches, and yield the values of the columns for each piece that is read."""
        if self.job is None:
            return
        with self._guard():
            analysed = batches.start * self._batch_size
            for traces, was_kept in self._fetch(batches):
                values = self.job.add(Batch(traces, event, was_kept))
                analysed += len(traces)
                self._report(analysed)
                for listener in self.listeners:
                    assert self.job.tags is not None
                    listener(self.job.tags)
                yield values

    def finish(self, stop: Document) -> None:
        """End the job, and let the digitizer drop the batches whose tags are now on disk."""
        if self.job:
            with self._guard():
                try:
                    self.job.finish(stop)
                finally:
                    self._report(self.job.saved_traces or 0)
        self._leave_handoff()

    def _fetch(self, batches: range) -> Iterator[tuple[Traces, bool]]:
        if not (self._handoff or self._is_thinned):
            yield from (
                (traces, True) for traces in read_batches(self.trace_file, batches.start, batches.stop)
            )
            return
        for batch in batches:
            traces = self._handoff.take(batch) if self._handoff else None
            if traces is not None:
                yield traces, True
            else:
                was_kept = self._was_kept(batch)
                (traces,) = read_batches(self.trace_file, batch, batch + 1, with_gaps=True)
                yield traces, was_kept

    def _was_kept(self, batch: int) -> bool:
        if self._kept is None:
            return True
        if batch >= len(self._kept) or self._is_live:
            self._kept = kept_batches(self.trace_file).tolist()
        if self._is_live and not self._kept[batch]:
            raise ValueError("keep_every needs the Analyzer to be in the same process as the digitizer")
        return self._kept[batch]

    def _report(self, analysed_traces: int) -> None:
        if self._handoff and self.job:
            saved = (self.job.saved_traces or 0) // self._batch_size
            self._handoff.report(self._reader, analysed=analysed_traces // self._batch_size, saved=saved)

    def _leave_handoff(self) -> None:
        handoff, self._handoff = self._handoff, None
        try:
            if handoff:
                handoff.leave(self._reader)
        except (OSError, RuntimeError) as error:  # The digitizer's next write will stop the run.
            self.results.warn(Note("traces_lost", f"traces without tags could not be stored: {error}"))

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            job, self.job = self.job, None
            cause = str(error) or type(error).__name__
            # Tags that stand in for dropped traces cannot be made again.
            keep_tags = bool(self._is_thinned and self._is_live and job and job.saved_traces)
            if job and keep_tags:
                cause += f" (the first {job.saved_traces} traces have their tags in the tag file)"
            self.results.fail(cause)
            self._leave_handoff()
            if job:
                job.abandon(keep_tags=keep_tags)
