"""The bounded least-squares fit of N displaced templates to one event, by Powell's method."""

import numba
import numpy as np
from scipy import optimize

from ..arrays import Floats
from ..numba_start import start_numba
from .discriminator import Event
from .model import PaperCalibration

MAX_ITERATIONS = 12


class PulseFitter:
    """Fits events in traces of one sample interval. Times are in samples."""

    def __init__(self, calibration: PaperCalibration, sample_interval: float) -> None:
        start_numba()
        template = calibration.template
        first, last = np.rint(template.time[[0, -1]] / sample_interval).astype(int)
        self._calibration = calibration
        self._sample_interval = sample_interval
        self._origin = -first
        self._shape = template(np.arange(first, last + 1) * sample_interval)
        self._rise = template.rise_time / sample_interval
        self._decay = template.decay_time / sample_interval

    def fit(self, signal: Floats, event: Event, photons: int) -> tuple[Floats, Floats]:
        """Return the times, in order, and the amplitudes of an event's photons."""
        start = max(0, event.c - round(2 * self._rise))
        window = signal[start : event.e]
        # Powell's method moves times in rise times, which makes them as sensitive as amplitudes.
        time_bounds = (np.array([event.c, event.d]) - start) / self._rise
        sum_bounds = self._calibration.area_range(photons) / self._template_area(event)
        bounds = np.array([*time_bounds, *sum_bounds / photons, self._calibration.max_amplitude_difference])
        guess = np.append(self._first_times(signal, event, photons) - start, np.ones(photons))
        guess[:photons] /= self._rise
        scale = 1 / (self._calibration.template.height**2 * self._decay)
        result = optimize.minimize(
            _misfit,
            _within_bounds(guess, bounds),
            args=(bounds, window, self._shape, self._origin, self._rise, scale),
            method="Powell",
            options={"xtol": 1e-3, "ftol": 1e-4, "maxiter": MAX_ITERATIONS},
        )
        times, amplitudes = _within_bounds(result.x, bounds).reshape(2, photons)
        order = np.argsort(times)
        return start + times[order] * self._rise, amplitudes[order]

    def subtract(self, signal: Floats, times: Floats, amplitudes: Floats) -> None:
        """Take fitted pulses out of a signal, in place."""
        _subtract(signal, times, amplitudes, self._shape, self._origin)

    def _template_area(self, event: Event) -> float:
        """Integrate the magnitude of a template at A from C to E."""
        start, stop = (max(0, self._origin + point - event.a) for point in (event.c, event.e + 1))
        return float(np.abs(self._shape[start:stop]).sum() * self._sample_interval)

    def _first_times(self, signal: Floats, event: Event, photons: int) -> Floats:
        """Undo the decay, which makes each photon a step, and find the middle of each step."""
        pulse = signal[event.c : event.d + 1]
        steps = np.maximum.accumulate(pulse + np.cumsum(pulse) / self._decay)
        return event.c + np.searchsorted(steps, (np.arange(photons) + 0.5) / photons * steps[-1]).astype(
            float
        )


@numba.njit(cache=True)
def _misfit(
    trial: Floats, bounds: Floats, window: Floats, shape: Floats, origin: int, rise: float, scale: float
) -> float:
    """Sum the squared residuals at the nearest allowed point, plus a penalty that leads back to it."""
    allowed = _within_bounds(trial, bounds)
    photons = len(trial) // 2
    residual = window.copy()
    _subtract(residual, allowed[:photons] * rise, allowed[photons:], shape, origin)
    return scale * np.dot(residual, residual) + np.sum((trial - allowed) ** 2)


@numba.njit(cache=True)
def _within_bounds(trial: Floats, bounds: Floats) -> Floats:
    """Hold the times, the mean amplitude and the amplitudes' differences to their bounds."""
    earliest, latest, least, most, max_difference = bounds
    photons = len(trial) // 2
    mean = trial[photons:].mean()
    difference = trial[photons:].max() - trial[photons:].min()
    shrink = max_difference / difference if difference > max_difference else 1.0
    allowed = np.empty_like(trial)
    for i in range(photons):
        allowed[i] = min(max(trial[i], earliest), latest)
        allowed[photons + i] = min(max(mean, least), most) + shrink * (trial[photons + i] - mean)
    return allowed


@numba.njit(cache=True)
def _subtract(signal: Floats, times: Floats, amplitudes: Floats, shape: Floats, origin: int) -> None:
    for photon in range(len(times)):
        position = times[photon] - origin
        first = int(np.ceil(position))
        late = amplitudes[photon] * (first - position)
        early = amplitudes[photon] - late
        target, source = signal[max(first, 0) :], shape[max(-first, 0) :]
        for i in range(min(len(target), len(source) - 1)):
            target[i] -= early * source[i] + late * source[i + 1]
