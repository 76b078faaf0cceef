"""A transition-edge sensor with its amplifiers and digitizer."""

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, optimize, special

from ..analysis.arrays import Bools, Floats, Ints
from ..analysis.template import Template
from ..analysis.traces import Traces
from .photons import Light, Photons, TrueFlashes, draw

# (Hz, nV/√Hz), after the spectrum of the paper's detector; the hump is pick-up.
MEASURED_SPECTRUM = (
    (0.2e6, 1270.0), (0.9e6, 800.0), (2.4e6, 330.0), (10e6, 95.0), (16e6, 100.0),
    (21e6, 170.0), (30e6, 50.0), (60e6, 8.0), (250e6, 3.0),
)  # fmt: skip
TAIL_DECAYS = 12  # A pulse is followed for this many decay times.
SLOW_EDGE = 2.0  # Rise time of a slow photon over that of a usual one.
BLOCK_SAMPLES = 1 << 20


@dataclass(frozen=True, eq=False)
class Recording:
    """Simulated traces with the truth behind them.

    Attributes
    ----------
    traces
        What the digitizer recorded.
    trace, time
        Each photon's trace, and its seconds from that trace's first sample, in order. Photons before the
        first sample are included. A photon's time is the steepest point of its pulse, as for tags.
    energy
        Each photon's energy, in units of the detector's usual photon.
    flashes
        The arrays `trace`, `time` and `photon_number`, with a row for each flash inside the traces,
        empty flashes too. Photons of steady light do not count towards a flash.
    """

    traces: Traces
    trace: Ints
    time: Floats
    energy: Floats = field(default_factory=lambda: np.empty(0))
    flashes: TrueFlashes = field(
        default_factory=lambda: TrueFlashes(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))
    )


@dataclass(frozen=True)
class Detector:
    """A simulated detector that adds up pulses and compresses their sum. The defaults are the paper's.

    A real TES has longer pulses when it saturates. `ElectrothermalDetector` has those too.

    Parameters
    ----------
    height, rise_time, decay_time
        One photon's pulse before compression: volts (negative for downward pulses), seconds from
        10 % to 90 %, and seconds from the peak to 1/e.
    noise, noise_spectrum
        Volts rms, and the shape of the amplitude spectrum as (Hz, relative density) points.
    offset, offset_wander
        The baseline and its standard deviation from trace to trace, in volts.
    amplitude_scatter
        The relative standard deviation of a photon's pulse.
    slow_share
        The share of photons that rise slowly.
    saturation
        The largest output, in units of `height`. Infinity makes the detector linear.
    sample_interval, samples, bits, volts_per_count
        The digitizer, in seconds and volts. Its range is centred on 0 V.
    gain
        A factor on the pulses, but not on the noise or the baseline, as after a change of bias.
    trigger_jitter
        The standard deviation of the trigger's time, in seconds. It shifts all photons of a trace together.

    Examples
    --------
    >>> from bluesky_tes.sim import CoherentLight
    >>> Detector().record(CoherentLight(1e5), 10).traces
    Traces(10 × 5000 samples at 2 ns)
    """

    height: float = 14.4e-3
    rise_time: float = 116e-9
    decay_time: float = 635e-9
    noise: float = 1.75e-3
    noise_spectrum: tuple[tuple[float, float], ...] = MEASURED_SPECTRUM
    offset: float = -1.5e-3
    offset_wander: float = 0.4e-3
    amplitude_scatter: float = 0.08
    slow_share: float = 0.04
    saturation: float = 8.0
    sample_interval: float = 2e-9
    samples: int = 5000
    bits: int = 12
    volts_per_count: float = 50e-6
    _: KW_ONLY
    gain: float = 1.0
    trigger_jitter: float = 0.0

    @cached_property
    def template(self) -> Template:
        """The true pulse of a usual photon at a gain of 1."""
        return self._pulse(slowdown=1.0)

    def record(
        self, light: Light, traces: int, seed: int | np.random.Generator = 0, *, drift: ArrayLike = 1.0
    ) -> Recording:
        """Digitize independent traces.

        Parameters
        ----------
        light
            What the detector absorbs.
        traces
            The number of traces.
        seed
            The same seed gives the same traces.
        drift
            A further factor on `gain` for each trace, such as ``np.linspace(0.75, 1.25, traces)``.

        Returns
        -------
        Recording
            The traces and their true photons.

        Raises
        ------
        ValueError
            If no pulse has this rise and decay, or `drift` does not have one value for each trace.
        """
        rng = np.random.default_rng(seed)
        return self._digitize(self._draw(light, traces, rng, self._span()), traces, rng, drift)

    def _span(self) -> tuple[float, float]:
        """Return the seconds between which a photon shows in the trace."""
        first, last = self.template.time[[0, -1]]
        return -last, self.samples * self.sample_interval - first

    def _draw(
        self, light: Light, traces: int, rng: np.random.Generator, span: tuple[float, float]
    ) -> Photons:
        if not self.trigger_jitter:
            return draw(light, rng, traces, *span)
        delays = rng.normal(0, self.trigger_jitter, traces)
        margin = np.abs(delays).max(initial=0)
        return draw(light, rng, traces, span[0] - margin, span[1] + margin).delayed(delays)

    def _digitize(
        self, photons: Photons, traces: int, rng: np.random.Generator, drift: ArrayLike
    ) -> Recording:
        if np.shape(drift) not in ((), (traces,)):
            raise ValueError(f"drift needs one factor for each of the {traces} traces, not {np.shape(drift)}")
        gains = np.broadcast_to(self.gain * np.asarray(drift, np.float32), traces)
        photons = photons[np.lexsort((photons.time, photons.trace))]
        lowest, highest = -(2 ** (self.bits - 1)), 2 ** (self.bits - 1) - 1
        counts = np.empty((traces, self.samples), np.int16)
        block = max(1, BLOCK_SAMPLES // self._points_per_trace())
        for row in range(0, traces, block):
            rows = min(block, traces - row)
            part = photons[slice(*np.searchsorted(photons.trace, [row, row + rows]))]
            energy = part.energy * rng.normal(1, self.amplitude_scatter, len(part))
            slow = rng.random(len(part)) < self.slow_share
            pulses = self._pulses(rows, part.trace - row, part.time, energy, slow)
            volts = gains[row : row + rows, None] * pulses + self._noise(rng, rows)
            counts[row : row + rows] = np.rint(volts / self.volts_per_count).clip(lowest, highest)
        records = Traces(counts, self.sample_interval, self.volts_per_count, clip_levels=(lowest, highest))
        flashes = photons.flashes_within(records.duration)
        return Recording(records, photons.trace, photons.time, photons.energy, flashes)

    def _points_per_trace(self) -> int:
        """Return how many numbers `_pulses` keeps in memory for one trace."""
        return self.samples

    def _pulses(
        self, rows: int, trace: Ints, time: Floats, energy: Floats, slow: Bools
    ) -> NDArray[np.float32]:
        """Return the volts that these photons give, without noise. Other kinds of detector replace this."""
        shapes = [self._slow_template if is_slow else self.template for is_slow in slow]
        volts = self._sum_of_pulses(rows, trace, time, energy, shapes)
        ceiling = abs(self.saturation * self.height)
        return ceiling * np.tanh(volts / ceiling) if np.isfinite(ceiling) else volts

    def _sum_of_pulses(
        self, rows: int, trace: Ints, time: Floats, amplitudes: Floats, shapes: list[Template]
    ) -> NDArray[np.float32]:
        volts = np.zeros((rows, self.samples), np.float32)
        sample_times = np.arange(self.samples, dtype=float) * self.sample_interval
        spans = np.searchsorted(sample_times, time[:, None] + self.template.time[[0, -1]])
        for row, when, amplitude, pulse, span in zip(trace, time, amplitudes, shapes, spans, strict=True):
            volts[row, slice(*span)] += amplitude * pulse(sample_times[slice(*span)] - when)
        return volts

    def _noise(self, rng: np.random.Generator, rows: int) -> NDArray[np.float32]:
        length, gain = self._noise_filter
        white = rng.standard_normal((rows, 2 * gain.size), np.float32).view(np.complex64)
        offsets = rng.normal(self.offset, self.offset_wander, (rows, 1)).astype(np.float32)
        return fft.irfft(white * gain, length)[:, : self.samples] + offsets

    @cached_property
    def _noise_filter(self) -> tuple[int, NDArray[np.float32]]:
        hertz, density = np.transpose(self.noise_spectrum)
        # The margin keeps the end of a trace from being correlated with its start.
        length = fft.next_fast_len(self.samples + round(0.5 / hertz[0] / self.sample_interval), real=True)
        frequency = fft.rfftfreq(length, self.sample_interval).clip(hertz[0])
        gain = np.exp(np.interp(np.log(frequency), np.log(hertz), np.log(density)))
        return length, (gain * self.noise * length / (2 * np.linalg.norm(gain[1:]))).astype(np.float32)

    @cached_property
    def _slow_template(self) -> Template:
        return self._pulse(SLOW_EDGE)

    def _pulse(self, slowdown: float) -> Template:
        """Find the time constants that give the set rise and decay; a slow pulse keeps onset and area."""
        time = np.arange(0, TAIL_DECAYS * self.decay_time, self.rise_time / 100)

        def shape(edge: float, tail: float) -> Floats:
            return special.gammainc(3, time / edge) * (
                np.exp(-time / tail) + 0.3 * np.exp(-time / (2 * tail))
            )

        def misfit(log_constants: Floats) -> Floats:
            trial = Template(time, shape(*np.exp(log_constants)))
            return np.log([trial.rise_time / self.rise_time, trial.decay_time / self.decay_time])

        guess = np.log([self.rise_time / 3, 0.7 * self.decay_time])
        solution = optimize.least_squares(misfit, guess, diff_step=1e-3)
        if np.abs(solution.fun).max() > 0.02:
            raise ValueError(
                f"a decay time of {self.decay_time} s is too short for a rise of {self.rise_time} s"
            )
        edge, tail = np.exp(solution.x)
        usual, pulse = shape(edge, tail), shape(slowdown * edge, tail)
        volts = pulse * (self.height / usual.max()) * (usual.sum() / pulse.sum())
        return Template(time - time[np.gradient(usual).argmax()], volts)
