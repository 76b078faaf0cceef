"""The digitizer: a detector that records batches of traces into a file."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ophyd import Component, Signal, Staged
from ophyd.status import StatusBase

from ..analysis.traces import Traces
from ..formats.atomic import StrPath
from .instrument import DeviceError, Instrument, Interrupted, Task
from .trace_stream import TraceStream

Batch = Traces | Mapping[str, Traces]


@dataclass
class _Flight:
    """The batches that `kickoff` asked for."""

    end: int  # The number of batches in the file once the flight is over.
    task: Task = field(init=False)
    was_paused: bool = False


@dataclass
class _RunState:
    """All that a digitizer knows of the present run. It is replaced when the device is staged or unstaged."""

    streams: dict[str, TraceStream] = field(default_factory=dict)  # By channel; made from the first batch.
    latest: dict[str, Traces] = field(default_factory=dict)
    flight: _Flight | None = None  # None in a step scan.
    step_was_interrupted: bool = False
    set_up_for: int | None = None  # The batch size for which the driver's `_set_up` was called.

    @property
    def batches(self) -> int:
        return min((stream.writer.batches for stream in self.streams.values()), default=0)

    @property
    def announced(self) -> int:
        return min((stream.announced for stream in self.streams.values()), default=0)

    @property
    def is_flying(self) -> bool:
        return self.flight is not None and self.batches < self.flight.end

    @property
    def awaits_flight(self) -> bool:
        return bool(self.streams) and (self.flight is None or self.is_flying)

    def complete(self) -> None:
        with ExitStack() as stack:  # Every file is closed, even if one fails.
            for stream in self.streams.values():
                stack.callback(stream.handoff.complete)


class Digitizer(Instrument, ABC):
    """A digitizer for step scans, where each event is one batch of traces, and for fly scans.

    A driver supplies `_acquire`. It may also supply `_set_up`, `_disarm` and `_example`.

    Parameters
    ----------
    prefix
        The EPICS prefix, if there is one.
    name
        The name in a run.
    directory
        Where trace files go. `bluesky_tes.attach` sets it to a folder of the catalog.
    traces_per_batch
        The number of traces that one trigger of the device records.
    batches_per_flight
        The number of batches that one kickoff records.
    channels
        Names for several inputs that are recorded together, such as ``("a", "b")``. In a run, each looks
        like a digitizer called ``<name>_<channel>``, and has its own calibration.
    keep_every
        Which traces are stored: 1 for all, N for one batch in N, 0 for none. A batch is dropped only
        after an `Analyzer` in this process has written its tags. Otherwise it is stored.
    **kwargs
        ``timeout``, the seconds to wait for a trigger, and the keywords of `ophyd.Device`.

    Attributes
    ----------
    samples, sample_interval, volts_per_count, offset
        Signals with the length and scale (seconds, volts) of the latest batch of the first channel.
    channel_names
        The names of the channels in a run. Without `channels`, this is the digitizer's own name.

    Raises
    ------
    ValueError
        If the names in `channels` repeat, or hold anything but letters, digits and underscores.
    """

    traces_per_batch = Component(Signal, value=1000, kind="config")
    batches_per_flight = Component(Signal, value=10, kind="config")
    keep_every = Component(Signal, value=1, kind="config")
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
        channels: Sequence[str] = (),
        keep_every: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(prefix, name=name, **kwargs)
        is_named = all(isinstance(each, str) and re.fullmatch(r"\w+", each, re.ASCII) for each in channels)
        if isinstance(channels, str) or not is_named or len(set(channels)) < len(channels):
            raise ValueError(f"{name}: channels must be different names such as ('a', 'b'), not {channels!r}")
        self.directory = directory
        self.channels = tuple(channels)
        self.channel_names = tuple(f"{name}_{channel}" for channel in channels) or (name,)
        self._channel_keys = self.channels  # A driver written for one input may have its own `channels`.
        self.traces_per_batch.put(traces_per_batch)
        self.batches_per_flight.put(batches_per_flight)
        self.keep_every.put(keep_every)
        self._attached_analyzer: Any = None
        self._run_state = _RunState()

    @property
    def latest(self) -> Traces | None:
        """The latest batch of the first channel, while the device is staged."""
        return next(iter(self._run_state.latest.values()), None)

    @property
    def latest_channels(self) -> dict[str, Traces]:
        """The latest batch of each channel, by the names in `channel_names`."""
        return self._run_state.latest

    @property
    def analyzer(self) -> Any:
        """The `Analyzer` that reads the present run, or else the one from `bluesky_tes.attach`, or None."""
        readers = (stream.handoff.analyzer for stream in self._run_state.streams.values())
        return next(filter(None, readers), self._attached_analyzer)

    @analyzer.setter
    def analyzer(self, analyzer: Any) -> None:
        self._attached_analyzer = analyzer

    @abstractmethod
    def _acquire(self, traces: int) -> Batch:
        """Arm once, wait with `wait_until`, and return that many new traces.

        With `channels`, return a mapping from each channel to its traces. Do not reuse the arrays.
        """

    def _set_up(self, traces: int) -> None:
        """Prepare the instrument for batches of this size, once before a run."""

    def _disarm(self) -> None:
        """Stop an acquisition that failed or was interrupted."""

    def _example(self, traces: int) -> Batch:
        """Return a batch with the shape, type and scale of those to come, to describe a fly scan.

        Override this if the instrument can tell without a trigger.
        """
        return self._acquire(traces)

    def stage(self) -> list[object]:
        """Check the settings and set up the instrument. Return the staged devices."""
        if self._staged == Staged.no:
            self._begin()
        return super().stage()

    def unstage(self) -> list[object]:
        """Stop acquiring and close the trace files. Return the unstaged devices."""
        try:
            self._end()
        finally:
            devices = super().unstage()
        return devices

    def pause(self) -> None:
        """Stop waiting for triggers. The unfinished batch is taken again after the pause."""
        if self._run_state.flight:
            self._run_state.flight.was_paused = True
        self._abandon_work()

    def resume(self) -> None:
        """Go on with a fly scan that was paused."""
        if (flight := self._run_state.flight) and self._run_state.is_flying:
            flight.task = self._start(lambda: self._fly(flight))

    def trigger(self) -> Task:
        """Start to record one batch, and return its status. Raise `DeviceError` if not staged."""
        if self._staged != Staged.yes:
            raise DeviceError(f"{self.name}: is not staged. A digitizer cannot be a baseline device.")
        self._run_state.step_was_interrupted = False
        return self._start(self._step)

    def read(self) -> dict[str, Any]:
        """Return the number of the latest batch. The traces are in the file."""
        if self._run_state.step_was_interrupted:
            self.trigger().wait()  # The plan could not rewind, so it has not triggered again.
        return super().read()

    def describe(self) -> dict[str, Any]:
        """Return the data keys. While the device is staged, they include the traces."""
        return super().describe() | (self._data_keys() if self._staged == Staged.yes else {})

    def describe_collect(self) -> dict[str, Any]:
        """Describe a fly scan. This sets up a device that is not staged.

        Returns
        -------
        dict
            The data keys of the traces.
        """
        if self._staged == Staged.no:  # Bluesky's `fly` does not stage.
            self._begin()
        return self._data_keys()

    def kickoff(self) -> StatusBase:
        """Start to record `batches_per_flight` batches.

        Returns
        -------
        StatusBase
            A status that is already done.

        Raises
        ------
        DeviceError
            If no stream was declared, or if a device that is not staged flies twice in one run.
        """
        state, earlier = self._run_state, self._run_state.flight
        if not state.streams:
            raise DeviceError(
                f'{self.name}: a fly scan needs a declared stream: use stream_name="primary", collect=True'
            )
        flies_only_once = self._staged == Staged.no  # Nothing unstages it, so its flight closes the files.
        if earlier and earlier.was_paused and (flies_only_once or state.announced < earlier.end):
            earlier.was_paused = (
                False  # The RunEngine repeats the kickoff of a flight that `resume` restarted.
            )
        elif earlier and flies_only_once:
            raise DeviceError(f"{self.name}: must be staged to fly twice in one run")
        else:
            first = max(earlier.end if earlier else 0, state.batches)
            flight = state.flight = _Flight(first + self.batches_per_flight.get())
            flight.task = self._start(lambda: self._fly(flight))
        started = StatusBase()
        started.set_finished()
        return started

    def complete(self) -> Task:
        """Let a plan wait for the end of a fly scan.

        Returns
        -------
        StatusBase
            A status that is done when all batches are recorded.

        Raises
        ------
        DeviceError
            If there was no kickoff.
        """
        if self._run_state.flight is None:
            raise DeviceError(f"{self.name}: must be kicked off before it can complete")
        return self._run_state.flight.task

    def get_index(self) -> int:
        """Tell how far the run has come.

        Returns
        -------
        int
            The number of batches recorded in this run.
        """
        return self._run_state.batches

    def collect_asset_docs(self, index: int | None = None) -> Iterator[tuple[str, Any]]:
        """Announce the batches that are new.

        Parameters
        ----------
        index
            The batch before which to stop. By default, all recorded batches are announced.

        Yields
        ------
        tuple
            The name of each stream resource or stream datum, and the document.
        """
        stop = self.get_index() if index is None else index
        for stream in self._run_state.streams.values():
            yield from stream.documents(stop)

    def _begin(self) -> None:
        self._end()
        with self._talking():
            if self.directory is None:
                raise ValueError("has no directory for its traces; give it one, or use bluesky_tes.attach")
            check_whole(self.batches_per_flight, least=1)
            check_whole(self.keep_every, least=0)
            self._check_and_set_up()

    def _check_and_set_up(self) -> None:
        check_whole(self.traces_per_batch, least=1)
        self._set_up(int(self.traces_per_batch.get()))
        self._run_state.set_up_for = int(self.traces_per_batch.get())

    def _end(self) -> None:
        self._abandon_work()
        ended, self._run_state = self._run_state, _RunState()
        ended.complete()

    def _data_keys(self) -> dict[str, Any]:
        state = self._run_state
        if not state.streams:
            with self._talking():
                self._open_streams(self._take(self._example))
        if 0 < state.announced < state.batches:  # A later batch is about to get a new descriptor.
            raise DeviceError(
                f"{self.name}: one staging serves one stream of one run. "
                "Stage it for each run, and keep it out of the baseline."
            )
        streams = state.streams.values()
        return {key: dict(description) for each in streams for key, description in each.data_keys.items()}

    def _step(self) -> None:
        for stream in self._run_state.streams.values():
            stream.prepare_step()
        try:
            self._record()
        except Interrupted:
            self._run_state.step_was_interrupted = True
            raise

    def _fly(self, flight: _Flight) -> None:
        state = self._run_state
        try:
            while state.batches < flight.end:
                if self._interrupt.is_set():
                    raise Interrupted
                self._record()
        except Exception as error:
            if not isinstance(error, Interrupted):  # A failed flight cannot be resumed.
                flight.end = state.batches
            raise
        finally:
            if self._staged == Staged.no and not state.is_flying:
                state.complete()

    def _record(self) -> None:
        batch, state = self._take(self._acquire), self._run_state
        if not state.streams:
            self._open_streams(batch)
        for name, traces in batch.items():
            state.streams[name].append(traces)
        state.latest = batch
        self.batch.put(state.batches - 1)

    def _unstored_batch(self, *, set_up: bool) -> dict[str, Traces]:
        """Record a batch for a `PhotonCounter`, between any batches of a run, and wait for it.

        A run's own set-up is never repeated, because that could restart its clock.
        """
        batches = []

        def work() -> None:
            is_stale = set_up or self._run_state.set_up_for != self.traces_per_batch.get()
            if is_stale and self._staged == Staged.no and not self._run_state.awaits_flight:
                self._check_and_set_up()
            batches.append(self._take(self._acquire))

        self._start(work).wait()
        if not batches:
            raise Interrupted
        return batches[0]

    def _take(self, acquire: Callable[[int], Batch]) -> dict[str, Traces]:
        """Get a batch from the driver, check it, and return it by channel name."""
        wanted = int(self.traces_per_batch.get())
        try:
            batch = acquire(wanted)
        except Exception:
            with suppress(Exception):  # The first failure is the one to report.
                self._disarm()
            raise
        given = list(batch) if isinstance(batch, Mapping) else []
        if set(given) != set(self._channel_keys):
            raise ValueError(f"gave the channels {given} in place of {list(self._channel_keys)}")
        parts = [batch[key] for key in self._channel_keys] if isinstance(batch, Mapping) else [batch]
        for traces in parts:
            if len(traces) != wanted:
                raise ValueError(f"gave {len(traces)} traces in place of {wanted}")
        for name in ("samples", "sample_interval", "volts_per_count", "offset"):
            getattr(self, name).put(getattr(parts[0], name))
        return dict(zip(self.channel_names, parts, strict=True))

    def _open_streams(self, example: dict[str, Traces]) -> None:
        assert self.directory is not None
        directory, keep_every = Path(self.directory), int(self.keep_every.get())
        self._run_state.streams = {
            name: TraceStream(name, directory, traces, keep_every, self.name if self._channel_keys else None)
            for name, traces in example.items()
        }


def check_whole(setting: Signal, *, least: int) -> None:
    """Refuse a setting that is not a whole number from `least`."""
    value = setting.get()
    if isinstance(value, str) or not value >= least or value % 1:
        raise ValueError(f"{setting.attr_name} must be a whole number from {least}, not {value!r}")
