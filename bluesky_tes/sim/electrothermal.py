"""A simulated detector that obeys the heat and circuit equations."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, signal

from ..analysis.arrays import Bools, Floats, Ints
from ..analysis.numba_start import start_numba
from ..analysis.template import Template
from .detector import TAIL_DECAYS, Detector
from .sensor import LARGEST_SIGNAL, TRANSITIONS, Sensor, integrate, resistance_table

STEPS_PER_RISE = 16  # Steps of the integration in one rise time.
AMPLIFIER_TIME = 0.12  # The time constant of each of the amplifier's two poles, in rise times.
ABSORPTION_SHARE = 0.5  # A usual photon's absorption time over the circuit's time constant.
SLOW_ABSORPTION = 0.8  # A slow photon's absorption time, in rise times; its pulse rises about half as fast.
MEMORY = 6  # The slow tail and the AC coupling are followed for this many of their time constants.
NEARLY_LINEAR = 1e3  # The saturation that stands in for infinity.


@dataclass(frozen=True, kw_only=True)
class ElectrothermalDetector(Detector):
    """A simulated detector that behaves like a real TES: a bright pulse stops growing and lasts longer.

    It takes all arguments of `Detector`, with the same defaults. `height`, `rise_time` and `decay_time`
    are those of one photon's pulse before ringing and AC coupling. `saturation` is the largest output in
    units of `height`, so it is about the photon number at which pulses stop growing; it must be 1.5 or more.

    Parameters
    ----------
    transition
        How resistance depends on temperature:
        ``"logistic"``, ``"gaussian"`` (an error function), ``"linear"`` (with sharp corners) or ``"arctan"``.
    tail_share, tail_time
        A heat capacity that hangs on the sensor and gives pulses a slow second tail: its size over the
        sensor's own, and its time constant in seconds.
    ringing, ringing_period
        A resonance in the readout: the overshoot of its step response, from 0 (no resonance) to 0.9,
        and its period in seconds. By default the period is four rise times.
    coupling_time
        The time constant of AC coupling in seconds. Infinity is DC coupling.

    Raises
    ------
    ValueError
        If an argument is out of range. `record` raises it if no sensor has this rise and decay.

    Examples
    --------
    >>> from bluesky_tes.sim import Flashes
    >>> detector = ElectrothermalDetector(saturation=5, sample_interval=20e-9, samples=500)
    >>> detector.record(Flashes((2e-6,), mean=8), 100).traces
    Traces(100 × 500 samples at 20 ns)
    """

    transition: Literal["logistic", "gaussian", "linear", "arctan"] = "logistic"
    tail_share: float = 0.0
    tail_time: float = 3e-6
    ringing: float = 0.0
    ringing_period: float | None = None
    coupling_time: float = math.inf

    def __post_init__(self) -> None:
        if self.transition not in TRANSITIONS:
            raise ValueError(f"transition must be one of {', '.join(TRANSITIONS)}, not {self.transition!r}")
        if not self.saturation >= 1.5:
            raise ValueError(f"saturation must be at least 1.5 photons, not {self.saturation}")
        if not (0 <= self.ringing <= 0.9 and 0 <= self.tail_share <= 2):
            raise ValueError("ringing must be between 0 and 0.9, and tail_share between 0 and 2")
        if not min(self.tail_time if self.tail_share else math.inf, self.coupling_time) >= self.rise_time > 0:
            raise ValueError("tail_time and coupling_time must be longer than rise_time, and that above 0 s")
        if self.ringing_period is not None and not self.ringing_period >= self.rise_time / 2:
            raise ValueError("ringing_period must be at least half of rise_time")

    @cached_property
    def template(self) -> Template:
        """The true pulse of a usual photon at a gain of 1, with ringing and AC coupling."""
        tails = [self.tail_time * (self.tail_share > 0), self.coupling_time * (self.coupling_time < math.inf)]
        steps = round(max(TAIL_DECAYS * self.decay_time, MEMORY * max(tails)) / self._step)
        pulse = _smooth(self._read_out(_one_photon(self._sensor, self.transition, steps))[0])
        steepest = np.gradient(pulse.volts * np.sign(self.height)).argmax()
        return Template((pulse.time - pulse.time[steepest]) * self._step, pulse.volts)

    def _pulses(
        self, rows: int, trace: Ints, time: Floats, energy: Floats, slow: Bools
    ) -> NDArray[np.float32]:
        if not trace.size:
            return np.zeros((rows, self.samples), np.float32)
        absorbed = time + self.template.time[0]
        start = self._step * math.floor(min(absorbed.min(), 0) / self._step)
        sample, fraction = np.divmod((np.arange(self.samples) * self.sample_interval - start) / self._step, 1)
        sample = sample.astype(np.intp)
        drop = np.zeros((rows, sample[-1] + 2))
        firsts = np.searchsorted(trace, np.arange(rows + 1))
        table = resistance_table(self.transition)
        integrate(self._sensor, table, firsts, (absorbed - start) / self._step, energy, slow, drop)
        volts = self._read_out(drop).astype(np.float32)
        return volts.take(sample, axis=1) + np.diff(volts).take(sample, axis=1) * fraction.astype(np.float32)

    def _points_per_trace(self) -> int:
        start, stop = self._span()
        return max(self.samples, round((stop - start) / self._step))

    def _read_out(self, drop: Floats) -> Floats:
        """Turn the drop in current into volts: amplify it, let it ring, and couple it."""
        volts = _amplify(drop) * (self.height * self._saturation / LARGEST_SIGNAL)
        if self.ringing:
            # An oscillation that shrinks by the factor `ringing` in each half period.
            half_period = (self.ringing_period or 4 * self.rise_time) / 2 / self._step
            pole = np.exp((math.log(self.ringing) + 1j * math.pi) / half_period)
            poles = np.poly([pole, pole.conjugate()]).real
            volts = signal.lfilter([poles.sum()], poles, volts)
        if self.coupling_time < math.inf:
            volts = signal.lfilter([1, -1], [1, -math.exp(-self._step / self.coupling_time)], volts)
        return volts

    @property
    def _step(self) -> float:
        return self.rise_time / STEPS_PER_RISE

    @property
    def _saturation(self) -> float:
        return min(self.saturation, NEARLY_LINEAR)

    @cached_property
    def _sensor(self) -> Sensor:
        tail_time = (self.tail_time if self.tail_share else self.rise_time) / self._step
        decay = self.decay_time / self._step
        sensor = _find_sensor(decay, self._saturation, self.transition, self.tail_share, tail_time)
        if sensor is None:
            raise ValueError(
                f"a decay time of {self.decay_time} s is too short for a rise of {self.rise_time} s"
            )
        return sensor


@lru_cache
def _find_sensor(
    decay: float, saturation: float, transition: str, tail_share: float, tail_time: float
) -> Sensor | None:
    """Find the constants that give one photon's pulse this height, rise and decay; times are in steps."""
    start_numba()
    wanted = np.array([LARGEST_SIGNAL / saturation, STEPS_PER_RISE, decay])
    # Each of these mainly sets one of the wanted figures, so scaling each by its shortfall converges.
    heat, electrical, thermal = wanted * [2, 0.5, 0.5]
    for _ in range(100):
        absorption = ABSORPTION_SHARE * electrical, SLOW_ABSORPTION * STEPS_PER_RISE
        sensor = Sensor(heat, *absorption, electrical, thermal, float(tail_share), tail_time)
        pulse = _smooth(_amplify(_one_photon(sensor, transition, round(3 * decay) + 8 * STEPS_PER_RISE))[0])
        shortfall = wanted / [pulse.height, pulse.rise_time, pulse.decay_time]
        if np.abs(shortfall - 1).max() < 2e-3:
            return sensor
        heat, electrical, thermal = shortfall**0.7 * [heat, electrical, thermal]
        if not thermal > max(electrical, 1):  # The sensor would oscillate.
            break
    return None


def _one_photon(sensor: Sensor, transition: str, steps: int) -> Floats:
    """Return the drop in current, as one row, after a usual photon at step 0."""
    drop = np.zeros((1, steps))
    photon = np.zeros(1), np.ones(1), np.zeros(1, bool)
    integrate(sensor, resistance_table(transition), np.arange(2), *photon, drop)
    return drop


def _amplify(drop: Floats) -> Floats:
    pole = math.exp(-1 / (AMPLIFIER_TIME * STEPS_PER_RISE))
    # A constant far below any signal keeps the filters from decaying into subnormal numbers, which are slow.
    return signal.lfilter([(1 - pole) ** 2], np.poly([pole, pole]), drop + 1e-30)


def _smooth(pulse: Floats) -> Template:
    """Interpolate between the steps, so that the peak and the steepest point are well defined."""
    steps = np.arange(0, len(pulse) - 1, 1 / 16)
    return Template(steps, interpolate.CubicSpline(np.arange(len(pulse)), pulse)(steps))
