"""Measure g2 of simulated light through the whole pipeline, and compare it with theory.

The detector is calibrated from its own traces. Each source is recorded with many seeds: together they give
the curve, and one by one they show how many bins lie within one stated error.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

from bluesky_tes import G2, Calibration, Tags, analyze, calibrate, g2, pulsed_statistics
from bluesky_tes.sim import (
    CoherentLight,
    Detector,
    ElectrothermalDetector,
    Flashes,
    Light,
    SingleEmitter,
    ThermalLight,
)

Theory = Callable[[np.ndarray], np.ndarray]
COHERENCE = 300e-9
SEEDS = 20
# The light, its g2, and its share of --traces: pairs grow as the square of the rate.
SOURCES: dict[str, tuple[Light, Theory, float]] = {
    "coherent 1e5 /s": (CoherentLight(1e5), np.ones_like, 1),
    "coherent 1e6 /s": (CoherentLight(1e6), np.ones_like, 0.1),
    "thermal 5e5 /s": (ThermalLight(5e5, COHERENCE), lambda lag: 1 + np.exp(-2 * lag / COHERENCE), 0.25),
    "emitter 5e5 /s": (SingleEmitter(5e5, COHERENCE), lambda lag: 1 - np.exp(-lag / COHERENCE), 0.25),
}


def calibrated(detector: Detector, seed: int) -> Calibration:
    light = [
        detector.record(CoherentLight(1e5), 10_000, seed + 1).traces,
        detector.record(Flashes((3e-6,), mean=3), 2000, seed + 2).traces,
    ]
    return calibrate(light, dark=detector.record(CoherentLight(0), 2000, seed + 3).traces)


def pulls(curve: G2, theory: Theory) -> np.ndarray:
    return (curve.g2 - theory(curve.lag)) / curve.error


def report(name: str, runs: list[Tags], theory: Theory) -> None:
    tags = Tags.concatenate(runs)
    start = time.perf_counter()
    curve = g2(tags)
    seconds = time.perf_counter() - start
    truth, pull = theory(curve.lag), pulls(curve, theory)
    covered = np.abs([pulls(g2(run), theory) for run in runs]) < 1
    print(f"{name}: {tags.trace_count} traces, resolution {curve.resolution * 1e9:.0f} ns, {seconds:.1f} s")
    print(
        f"  first bin          {curve.g2[0]:.3f} ± {curve.error[0]:.3f}"
        f"  (theory {truth[0]:.3f}, uncorrected {curve.uncorrected[0]:.3f})\n"
        f"  mean over 0-75 ns  {curve.g2[:3].mean():.3f}"
        f"          (theory {truth[:3].mean():.3f}, uncorrected {curve.uncorrected[:3].mean():.3f})\n"
        f"  chi²/dof           {np.mean(pull[3:] ** 2):.2f} from 75 ns on, {np.mean(pull**2):.2f} in all\n"
        f"  within one error   {covered.mean():.1%} of bins, {covered[:, :3].mean():.0%} of those below 75 ns"
    )


def report_flashes(detector: Detector, calibration: Calibration, traces: int, seed: int) -> None:
    recording = detector.record(Flashes((3e-6,), mean=3), traces, seed + 4)
    result = pulsed_statistics(analyze(recording.traces, calibration))
    wrong = result.photon_number != np.bincount(recording.trace, minlength=traces)[result.trace]
    print(f"laser flashes of 3 photons: {result}")
    print(
        f"  wrong numbers      {wrong.mean():.1%}  (by their confidence, {1 - result.confidence.mean():.1%})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=float, default=2e5, help="for the faintest source")
    parser.add_argument("--repeat", type=int, default=0, help="another number draws other traces")
    arguments = parser.parse_args()
    traces, seed = arguments.traces, 1000 * arguments.repeat
    detector = ElectrothermalDetector(bits=14)
    calibration = calibrated(detector, seed)
    for index, (name, (light, theory, share)) in enumerate(SOURCES.items(), start=1):
        each = round(traces * share / SEEDS)
        seeds = range(seed + 100 * index, seed + 100 * index + SEEDS)
        report(name, [analyze(detector.record(light, each, s).traces, calibration) for s in seeds], theory)
    report_flashes(detector, calibration, round(traces / 20), seed)


if __name__ == "__main__":
    main()
