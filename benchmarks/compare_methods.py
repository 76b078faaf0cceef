"""Both methods and QETpy's PileupOF on the same simulated traces, beside the Cramér-Rao bound.

    python benchmarks/compare_methods.py [--pairs 1000]

QETpy is GPL and no dependency of the package: `pip install qetpy` adds its rows. Everything runs on one core.
Spreads come from the median absolute deviation.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import median_abs_deviation
from simulated import learn

from bluesky_tes import Calibration, Tags, Traces, analyze
from bluesky_tes.sim import CoherentLight, Detector, Recording

MATCH = 150e-9  # A tag further than this from every photon is false.
FIRST_PHOTON = 3e-6
# QETpy searches a grid of two times, which is slow: it gets averaged samples, and only the first traces.
QETPY_DECIMATION, QETPY_TRACES = 4, 200

Finder = Callable[[Traces], list[np.ndarray]]  # The photon times in each trace.
spread = partial(median_abs_deviation, scale="normal")


@dataclass(frozen=True)
class PhotonPairs:
    """Exactly two photons in every trace."""

    delay: float

    def arrivals(self, rng: np.random.Generator, traces: int, *_: float) -> tuple[np.ndarray, np.ndarray]:
        first = FIRST_PHOTON + rng.uniform(0, 20e-9, traces)
        return np.tile(np.arange(traces), 2), np.concatenate([first, first + self.delay])


def our_finder(calibration: Calibration, method: str) -> Finder:
    def find(traces: Traces) -> list[np.ndarray]:
        tags = analyze(traces, calibration, method=method, threads=1)
        return np.split(tags.time, np.cumsum(tags.photons_per_trace)[:-1])

    return find


def noise_power(dark: np.ndarray) -> np.ndarray:
    """Return the two-sided spectrum as variance per sample; the window keeps steep parts from leaking."""
    window = np.hanning(dark.shape[1])
    centred = dark - dark.mean(axis=1, keepdims=True)
    return np.mean(np.abs(np.fft.fft(centred * window)) ** 2, axis=0) / np.sum(window**2)


def qetpy_finder(calibration: Calibration, dark: Traces) -> Finder:
    """QETpy is given our template and compression, and is told that there are two pulses."""
    from qetpy import PileupOF

    model, step = calibration.weighted, dark.sample_interval * QETPY_DECIMATION

    def averaged(traces: Traces) -> np.ndarray:
        volts = traces.volts.reshape(len(traces), -1, QETPY_DECIMATION).mean(axis=2)
        return model.linearize(volts - model.baseline, step)

    noise = averaged(dark)
    template = model.pulse(np.arange(noise.shape[1]) * step - FIRST_PHOTON) / model.pulse.height
    # With its default cut-off, pulses 950 ns apart would fall outside the joint fit.
    filter_ = PileupOF(noise[0], template, noise_power(noise) * step, 1 / step, error_cutoff=0.005)

    def find(traces: Traces) -> list[np.ndarray]:
        found = []
        for volts in averaged(traces):
            filter_.update_signal(volts)
            _, first, _, second, _ = filter_.run()
            found.append(FIRST_PHOTON + np.array([first, second]))
        return found

    return find


def cramer_rao(detector: Detector, dark: Traces, delays: list[float]) -> float:
    """Bound one photon's time, or a pair's separation, knowing the true shape and the amplitudes' scatter."""
    ceiling, nudge = detector.saturation * detector.height, detector.sample_interval
    times = [dark.time - FIRST_PHOTON - delay for delay in delays]
    pulses = [detector.template(t) for t in times]
    slopes = [(detector.template(t - nudge) - detector.template(t + nudge)) / (2 * nudge) for t in times]
    derivatives = np.fft.fft(np.array(slopes + pulses) / np.cosh(sum(pulses) / ceiling) ** 2)[:, 1:]
    fisher = (derivatives / noise_power(dark.volts)[1:] @ derivatives.conj().T).real / dark.samples
    fisher += np.diag(np.repeat([0, detector.amplitude_scatter**-2], len(delays)))
    wanted = np.array([1, 0] if len(delays) == 1 else [-1, 1, 0, 0])
    return float(np.sqrt(wanted @ np.linalg.solve(fisher, wanted)))


def timed(find: Callable[[Traces], Any], traces: Traces) -> tuple[Any, float]:
    find(traces[:2])
    began = time.perf_counter()
    return find(traces), len(traces) / (time.perf_counter() - began)


def score(tags: Tags, recording: Recording) -> str:
    """Judge a method only within its own live windows."""
    counts = tags.live.index(recording.trace, recording.time) >= 0
    errors, confirmed = [], 0
    for row in range(tags.trace_count):
        tagged, true = (np.arange(*np.searchsorted(x.trace, [row, row + 1])) for x in (tags, recording))
        error = tags.time[tagged, None] - recording.time[true]
        i, j = linear_sum_assignment(np.abs(error).clip(max=MATCH) ** 2)
        close = np.abs(error[i, j]) < MATCH
        errors.extend(error[i, j][close & counts[true[j]]])
        confirmed += np.sum(close & tags.is_live[tagged[i]])
    live = tags.live.duration / (tags.trace_count * tags.trace_duration)
    found, false = len(errors) / counts.sum(), 1 - confirmed / tags.is_live.sum()
    return f"{live:.0%} | {found:.2%} | {false:.2%} | {spread(errors) * 1e9:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=1000, help="traces at each delay")
    count = parser.parse_args().pairs
    detector = Detector()
    calibration, dark = (
        learn(detector),
        replace(detector, offset_wander=0).record(CoherentLight(0), 2000).traces,
    )
    finders = {method: our_finder(calibration, method) for method in ("weighted", "paper")}

    print(f"Bound for a lone photon: {cramer_rao(detector, dark, [0]) * 1e9:.1f} ns\n")
    print("| Light | Method | Live | Found | False | Jitter, ns | Traces/s |\n|---|---|" + "--:|" * 5)
    for rate, traces in (1e5, 10 * count), (1e6, count):
        recording = detector.record(CoherentLight(rate), traces, seed=1)
        for method in finders:
            tags, speed = timed(
                partial(analyze, calibration=calibration, method=method, threads=1), recording.traces
            )
            print(f"| {rate:.0e} /s | {method} | {score(tags, recording)} | {speed:,.0f} |")

    if find_spec("qetpy"):
        finders["QETpy"] = qetpy_finder(calibration, dark)
    print(
        "\n| Delay, ns | Method | Resolved | Bias, ns | Spread, ns | Bound, ns | Traces/s |\n|--:|---|"
        + "--:|" * 5
    )
    for seed, delay in enumerate([92e-9, 239e-9, 950e-9]):
        traces, bound = (
            detector.record(PhotonPairs(delay), count, seed).traces,
            cramer_rao(detector, dark, [0, delay]),
        )
        for name, find in finders.items():
            found, speed = timed(find, traces[:QETPY_TRACES] if name == "QETpy" else traces)
            errors = np.array([np.ptp(times) - delay for times in found if times.size == 2])
            print(
                f"| {delay * 1e9:.0f} | {name} | {np.sum(np.abs(errors) < delay / 2) / len(found):.1%} "
                f"| {np.median(errors) * 1e9:+.1f} | {spread(errors) * 1e9:.1f} "
                f"| {bound * 1e9:.1f} | {speed:,.0f} |"
            )


if __name__ == "__main__":
    main()
