"""The digitizer: a detector that records batches of traces into a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ophyd import Component, Signal, Staged
from ophyd.status import StatusBase

from ..analysis.traces import Traces
from ..formats.atomic import StrPath
from .instrument import DeviceError, Instrument, Interrupted, Task
from .trace_stream import TraceStream


class Digitizer(Instrument, ABC):
    """A digitizer for step scans, with one batch of traces an event, and for flying.

    A driver supplies `_acquire`, and the other three hooks as it needs them.

    Parameters
    ----------
    directory
        Where trace files go. `bluesky_tes.attach` sets it to a folder of the catalog.
    traces_per_batch
        The traces that one trigger of the device records.
    batches_per_flight
        The batches that one kickoff records.

    Attributes
    ----------
    samples, sample_interval, volts_per_count, offset
        As the latest batch had them.
    latest
        That batch, while the device is staged.
    """

    traces_per_batch = Component(Signal, value=1000, kind="config")
    batches_per_flight = Component(Signal, value=10, kind="config")
    samples = Component(Signal, value=0, kind="config")
    sample_interval = Component(Signal, value=0.0, kind="config")
    volts_per_count = Component(Signal, value=0.0, kind="config")
    offset = Component(Signal, value=0.0, kind="config")
    batch = Component(Signal, value=-1)

    def __init__(
        self,
        prefix: str = "",
        *,
        name: str,
        directory: StrPath | None = None,
        traces_per_batch: int = 1000,
        batches_per_flight: int = 10,
        **kwargs: Any,
    ) -> None:
        super().__init__(prefix, name=name, **kwargs)
        self.directory = directory
        self.traces_per_batch.put(traces_per_batch)
        self.batches_per_flight.put(batches_per_flight)
        self.latest: Traces | None = None
        self._stream: TraceStream | None = None
        self._flight: Task | None = None
        self._flight_end = 0  # Batches in the file once the flight is over.
        self._was_paused = self._owes_batch = False

    @abstractmethod
    def _acquire(self, traces: int) -> Traces:
        """Arm, wait with `wait_until`, and return that many new traces."""

    def _set_up(self, traces: int) -> None:
        """Ready the instrument for batches of this size, once before a run."""

    def _disarm(self) -> None:
        """Stop an acquisition that failed or was interrupted."""

    def _example(self, traces: int) -> Traces:
        """Return a batch with the shape, type and scale of those to come, to describe a flight.

        Override this if the instrument can tell without being triggered.
        """
        return self._acquire(traces)

    def stage(self) -> list[object]:
        if self._staged == Staged.no:
            self._begin()
        return super().stage()

    def unstage(self) -> list[object]:
        self._end()
        return super().unstage()

    def pause(self) -> None:
        self._was_paused = True
        self._abandon_work()

    def resume(self) -> None:
        if self._is_flying:
            self._flight = self._start(self._fly)

    def trigger(self) -> Task:
        if self._staged != Staged.yes:
            raise DeviceError(f"{self.name}: must be staged before it is triggered, which no baseline does")
        self._was_paused, self._owes_batch = False, True
        return self._start(self._step)

    def read(self) -> dict[str, Any]:
        if self._was_paused and self._owes_batch:
            self.trigger().wait()  # The plan cannot rewind, so it has not triggered again.
        return super().read()

    def describe(self) -> dict[str, Any]:
        return super().describe() | (self._data_keys() if self._staged == Staged.yes else {})

    def describe_collect(self) -> dict[str, Any]:
        if self._staged == Staged.no:  # Bluesky's `fly` does not stage.
            self._begin()
        return self._data_keys()

    def kickoff(self) -> StatusBase:
        if self._stream is None:
            raise DeviceError(
                f'{self.name}: flies only in a declared stream: stream_name="primary", collect=True'
            )
        is_spent = self._flight is not None and self._staged == Staged.no  # Its file closes after one flight.
        # After a pause the RunEngine replays the kickoff of a flight that `resume` has taken up again.
        is_replay = self._was_paused and (is_spent or self._stream.announced < self._flight_end)
        self._was_paused = False
        if not is_replay:
            if is_spent:
                raise DeviceError(f"{self.name}: must be staged to fly twice in one run")
            self._flight_end = max(self._flight_end, self.get_index()) + self.batches_per_flight.get()
            self._flight = self._start(self._fly)
        started = StatusBase()
        started.set_finished()
        return started

    def complete(self) -> Task:
        if self._flight is None:
            raise DeviceError(f"{self.name}: must be kicked off before it can complete")
        return self._flight

    def get_index(self) -> int:
        return self._stream.writer.batches if self._stream else 0

    def collect_asset_docs(self, index: int | None = None) -> Iterator[tuple[str, Any]]:
        if self._stream:
            yield from self._stream.documents(index)

    @property
    def _is_flying(self) -> bool:
        return self.get_index() < self._flight_end

    def _begin(self) -> None:
        self._end()
        with self._talking():
            if self.directory is None:
                raise ValueError("has no directory for its traces; give it one, or use bluesky_tes.attach")
            for setting in (self.traces_per_batch, self.batches_per_flight):
                if not setting.get() >= 1 or setting.get() % 1:
                    raise ValueError(
                        f"{setting.attr_name} must be a whole number from 1, not {setting.get()}"
                    )
            self._set_up(int(self.traces_per_batch.get()))

    def _end(self) -> None:
        self._abandon_work()
        if self._stream:
            self._stream.writer.close()
        self.latest = self._stream = self._flight = None
        self._flight_end = 0
        self._was_paused = self._owes_batch = False

    def _data_keys(self) -> dict[str, Any]:
        if self._stream is None:
            with self._talking():
                self._stream_for(self._take(self._example))
        assert self._stream
        if 0 < self._stream.announced < self.get_index():  # A later batch is heading for a new descriptor.
            raise DeviceError(
                f"{self.name}: one staging serves one stream of one run; "
                "stage it for each run, and keep it out of the baseline"
            )
        return {key: dict(description) for key, description in self._stream.data_keys.items()}

    def _step(self) -> None:
        if self._stream:
            self._stream.prepare_step()
        self._record()
        self._owes_batch = False

    def _fly(self) -> None:
        try:
            while self._is_flying:
                if self._interrupt.is_set():
                    raise Interrupted
                self._record()
        except Exception as error:
            if not isinstance(error, Interrupted):  # There is nothing to resume.
                self._flight_end = self.get_index()
            raise
        finally:
            if self._staged == Staged.no and self._stream and not self._is_flying:
                self._stream.writer.close()

    def _record(self) -> None:
        traces = self._take(self._acquire)
        writer = self._stream_for(traces).writer
        writer.append(traces)
        self.latest = traces
        self.batch.put(writer.batches - 1)

    def _take(self, acquire: Callable[[int], Traces]) -> Traces:
        wanted = int(self.traces_per_batch.get())
        try:
            traces = acquire(wanted)
        except Exception:
            with suppress(Exception):  # The first failure is the one to report.
                self._disarm()
            raise
        if len(traces) != wanted:
            raise ValueError(f"gave {len(traces)} traces in place of {wanted}")
        for name in ("samples", "sample_interval", "volts_per_count", "offset"):
            getattr(self, name).put(getattr(traces, name))
        return traces

    def _stream_for(self, example: Traces) -> TraceStream:
        if self._stream is None:
            assert self.directory is not None
            self._stream = TraceStream(self.name, Path(self.directory), example)
        return self._stream
