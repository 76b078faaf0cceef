"""A detector like a scaler: it counts photons with a digitizer, and stores no traces."""

import logging
import math
import threading
import warnings
from typing import Any

from ophyd import Component, Signal

from ..analysis.calibration import Calibration
from ..analysis.errors import AnalysisWarning
from ..analysis.methods import Tagger, drift_warnings
from ..analysis.notes import code_of
from ..analysis.tags import Method, Tags
from ..analysis.traces import Traces
from ..streams.counting import Counts
from .digitizer import Digitizer, check_whole
from .instrument import Instrument, Interrupted, Task

log = logging.getLogger(__name__)


class PhotonCounter(Instrument):
    """Counts photons with a digitizer, so that a plan can act on the rate. It stores no traces or tags.

    Use it in `tune_centroid`, `adaptive_scan` and `PeakStats`, with the field ``counter_rate``.
    For a suspender or a monitor, call `start_counting` and watch the signal `rate`.

    Parameters
    ----------
    digitizer
        It needs no directory. A reading takes batches of its ``traces_per_batch``.
    calibration
        The detector's calibration. By default, the current one of the digitizer's analyzer.
    name
        The name in a run.
    channel
        Which of the digitizer's ``channels`` to count. By default, the first.
    batches
        The number of batches in one reading.
    method
        As for `analyze`. By default, that of the digitizer's analyzer, or else "weighted".
    track_gain
        Whether to follow a drifting gain.
    **kwargs
        The keywords of `ophyd.Device`.

    Attributes
    ----------
    photons, live_time
        Signals: the photons of the latest reading, and the seconds in which they were counted.
    rate, rate_error
        Photons a second, and one standard deviation of that. NaN if no trace could be used.
    gain
        The pulse height over that at calibration. NaN if there were too few photons to measure it.
    doubtful
        1 if the calibration did not suit these traces. An `AnalysisWarning` then gives the cause.

    Raises
    ------
    TypeError
        If `digitizer` is not a `Digitizer`, or `calibration` is not a `Calibration`.
    ValueError
        If the digitizer has no such channel.

    Examples
    --------
    >>> from bluesky_tes.sim import simulated_devices
    >>> tes, attenuator, pulser = simulated_devices()
    >>> PhotonCounter(tes).hints
    {'fields': ['counter_rate']}
    """

    photons = Component(Signal, value=0)
    live_time = Component(Signal, value=0.0)
    rate = Component(Signal, value=math.nan, kind="hinted")
    rate_error = Component(Signal, value=math.nan)
    gain = Component(Signal, value=math.nan)
    doubtful = Component(Signal, value=0)
    batches = Component(Signal, value=1, kind="config")
    calibration_id = Component(Signal, value="", kind="config")

    def __init__(
        self,
        digitizer: Digitizer,
        calibration: Calibration | None = None,
        name: str = "counter",
        *,
        channel: str | None = None,
        batches: int = 1,
        method: Method | None = None,
        track_gain: bool = False,
        **kwargs: Any,
    ) -> None:
        if not isinstance(digitizer, Digitizer):
            raise TypeError(f"{name}: counts with a digitizer, not {getattr(digitizer, 'name', digitizer)!r}")
        if not isinstance(calibration, Calibration | None):
            raise TypeError(
                f"{name}: expected a Calibration, as load_calibration returns, not {calibration!r}"
            )
        names = digitizer.channel_names
        matches = [
            each for each in names if channel is None or each in (channel, f"{digitizer.name}_{channel}")
        ]
        if not matches:
            raise ValueError(f"{name}: {digitizer.name} has no channel {channel!r}, only {', '.join(names)}")
        super().__init__(name=name, **kwargs)
        self.digitizer, self.calibration = digitizer, calibration
        self.batches.put(batches)
        self._channel, self._method, self._track_gain = matches[0], method, track_gain
        self._tagger: Tagger | None = None  # None until the next reading sets up the digitizer.
        self._warned: set[str] = set()
        self._pending: Task | None = None
        self._was_interrupted = False
        self._signals_lock = threading.RLock()  # A reading must not mix two counts.
        self._stop_counting = threading.Event()
        self._counting: threading.Thread | None = None

    def start_counting(self, interval: float = 1.0) -> None:
        """Keep the signals up to date in the background, also while a plan runs or is suspended.

        While a run is recording, the counter uses that run's latest batch. Otherwise it takes its own.
        A reading that fails is logged, and sets the rate to 0, so that a suspender holds the plan.

        Parameters
        ----------
        interval
            Seconds from the end of one reading to the start of the next.

        Raises
        ------
        DeviceError
            If the first reading fails. This call waits for that reading.
        ValueError
            If the interval is not positive.
        """
        if not 0 < interval < math.inf:
            raise ValueError(
                f"{self.name}: the interval must be a positive number of seconds, not {interval}"
            )
        self.stop_counting()
        self._tagger = None
        self.trigger().wait()
        self._stop_counting.clear()
        self._counting = threading.Thread(target=self._keep_counting, args=[interval], daemon=True)
        self._counting.start()

    def stop_counting(self) -> None:
        """Undo `start_counting`, and return once the reading that is under way has ended."""
        self._stop_counting.set()
        if self._counting:
            self._counting.join()
        self._counting = None

    def stage(self) -> list[object]:
        """Have the next reading set up the digitizer again. Return the staged devices."""
        with self._talking():
            self._tagger = None
            self._warned.clear()
        return super().stage()

    def unstage(self) -> list[object]:
        """Stop a reading that is under way. Return the unstaged devices."""
        self.pause()
        self._was_interrupted = False
        return super().unstage()

    def pause(self) -> None:
        """Stop waiting for triggers. The reading is taken again after the pause."""
        if self._pending and not self._pending.done:
            self._interrupt.set()
            self.digitizer._abandon_work()
            self._abandon_work()

    def resume(self) -> None:
        """Do nothing, because the plan triggers again."""

    def trigger(self) -> Task:
        """Start one reading, and return its status."""
        self._was_interrupted = False
        self._pending = self._start(self._step)
        return self._pending

    def read(self) -> dict[str, Any]:
        """Return the latest reading."""
        if self._was_interrupted:
            self.trigger().wait()  # The plan could not rewind, so it has not triggered again.
        with self._signals_lock:
            return super().read()

    def describe(self) -> dict[str, Any]:
        """Return the data keys, with their units."""
        keys = super().describe()
        for signal, units, precision in (
            (self.rate, "1/s", 0),
            (self.rate_error, "1/s", 0),
            (self.live_time, "s", 6),
        ):
            keys.get(signal.name, {}).update(units=units, precision=precision)
        return keys

    def _step(self) -> None:
        try:
            self._count()
        except Interrupted:
            self._was_interrupted = True
            raise

    def _keep_counting(self, interval: float) -> None:
        seen, was_failing = self.digitizer.latest_channels.get(self._channel), False
        while not self._stop_counting.wait(interval):
            latest = self.digitizer.latest_channels.get(self._channel)
            try:
                with self._talking():
                    self._count(None if latest is seen else latest)
                was_failing = False
            except Interrupted:
                pass
            except Exception:
                if not was_failing:
                    log.exception("%s: a reading failed, so the rate is set to 0", self.name)
                was_failing = True
                self._publish(Counts(0, 0.0, 0.0, *[math.nan] * 5), is_doubtful=True)
            seen = latest

    def _count(self, traces: Traces | None = None) -> None:
        """Take a reading of these traces, or else of new ones."""
        check_whole(self.batches, least=1)
        calibration, method = self._choose_calibration()
        is_first = self._tagger is None
        if self._tagger is None or calibration.id != self.calibration_id.get():
            self._tagger = Tagger(calibration, method=method, track_gain=self._track_gain)
            self.calibration_id.put(calibration.id)
        parts = [] if traces is None else [self._tagger(traces)]
        for batch in range(int(self.batches.get()) if traces is None else 0):
            if self._interrupt.is_set():
                raise Interrupted
            parts.append(
                self._tagger(self.digitizer._unstored_batch(set_up=is_first and not batch)[self._channel])
            )
        tags = Tags.concatenate(parts)
        notes = drift_warnings(tags)
        self._publish(Counts.of(tags), is_doubtful=bool(notes))
        for note in notes:
            if code_of(note) not in self._warned:
                self._warned.add(code_of(note))
                warnings.warn_explicit(f"{self.name}: {note}", AnalysisWarning, "bluesky_tes", 0)

    def _choose_calibration(self) -> tuple[Calibration, Method]:
        analyzer = self.digitizer.analyzer
        method = self._method or (analyzer.method if analyzer else "weighted")
        calibration = self.calibration or (analyzer and analyzer.calibration_for(self._channel, method))
        if not calibration:
            raise ValueError(
                "has no calibration; give it one, or attach its digitizer and run calibrate_detector"
            )
        return calibration, method

    def _publish(self, counts: Counts, *, is_doubtful: bool) -> None:
        with self._signals_lock:
            self.photons.put(int(counts.photons))
            self.live_time.put(counts.live_time_s)
            self.rate_error.put(counts.rate_error)
            self.gain.put(counts.gain)
            self.doubtful.put(int(is_doubtful))
            self.rate.put(counts.rate)  # Last, so that its subscribers see the other values too.
