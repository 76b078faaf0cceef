"""Accuracy and speed of method="flashes", beside pulse area and PCA with a Gaussian mixture.

    python benchmarks/flashes.py [--yardstick FOLDER] [--seed 0]

All methods calibrate on the same traces, and are scored on the same further ones. The traces come from our
simulator, or from the make_thermal.py in FOLDER. It needs scikit-learn: pip install -e ".[benchmarks]".
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.mixture import GaussianMixture

from bluesky_tes import Calibration, Traces, analyze, calibrate, read_traces
from bluesky_tes.sim import ElectrothermalDetector, Flashes

CALIBRATION_MEANS, TEST_MEANS, TRACES = (1, 4, 9, 17), (3, 15), 4000
QUIET = 100  # Samples before the flash, from which the baseline is taken.
COUNTER = ElectrothermalDetector(
    rise_time=200e-9, decay_time=1.2e-6, amplitude_scatter=0.02, slow_share=0, noise=1.2e-3,
    sample_interval=20e-9, samples=600, bits=14,
)  # fmt: skip
OURS = {"plain": COUNTER, "ringing, AC": replace(COUNTER, ringing=0.4, coupling_time=15e-6)}

Labelled = tuple[Traces, np.ndarray]
Classifier = Callable[[Traces], np.ndarray]


def from_simulator(name: str, mean: float, seed: int) -> Labelled:
    recording = OURS[name].record(Flashes((2.4e-6,), mean=mean), TRACES, seed)
    return recording.traces, recording.flashes.photon_number


def from_yardstick(folder: Path, name: str, mean: float, seed: int) -> Labelled:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "flashes.npz")
        options = f"flashes --detector {name} --mean {mean} --traces {TRACES} --seed {seed}".split()
        subprocess.run([sys.executable, folder / "make_thermal.py", path, *options], check=True)
        with np.load(path.with_suffix(".truth.npz")) as truth:
            return read_traces(path), np.bincount(truth["trace"], minlength=TRACES)


def pulses(traces: Traces) -> np.ndarray:
    volts = traces.volts
    return volts[:, QUIET:] - volts[:, :QUIET].mean(axis=1, keepdims=True)


def by_area(traces: Traces, truth: np.ndarray) -> Classifier:
    """Sum each pulse. The true numbers choose the best window and the thresholds."""
    numbers = np.unique(truth)

    def classifier(stop: int) -> Classifier:
        area = pulses(traces)[:, :stop].sum(axis=1)
        centres = np.maximum.accumulate([area[truth == n].mean() for n in numbers])
        thresholds = (centres[1:] + centres[:-1]) / 2
        return lambda new: numbers[np.searchsorted(thresholds, pulses(new)[:, :stop].sum(axis=1))]

    return max(map(classifier, range(100, 501, 50)), key=lambda count: np.mean(count(traces) == truth))


def by_mixture(traces: Traces, truth: np.ndarray) -> Classifier:
    """Cluster principal components. The true numbers choose how many, and name each cluster."""

    def classifier(components: int) -> Classifier:
        pca = PCA(components, random_state=0).fit(pulses(traces))
        mixture = GaussianMixture(np.unique(truth).size, random_state=0)
        cluster = mixture.fit_predict(pca.transform(pulses(traces)))
        names = np.array(
            [np.bincount(truth[cluster == k], minlength=1).argmax() for k in range(cluster.max() + 1)]
        )
        return lambda new: names[mixture.predict(pca.transform(pulses(new)))]

    return max(map(classifier, (1, 2, 3, 5)), key=lambda count: np.mean(count(traces) == truth))


def by_labels(traces: Traces, truth: np.ndarray) -> Classifier:
    """Train on the true numbers, which no laboratory has. This shows what the traces allow."""
    pca = PCA(10, random_state=0).fit(pulses(traces))
    model = LinearDiscriminantAnalysis().fit(pca.transform(pulses(traces)), truth)
    return lambda new: model.predict(pca.transform(pulses(new)))


def best_seconds(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(7):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return min(seconds)


def speed(traces: Traces, calibration: Calibration, copies: int) -> str:
    many = Traces.concatenate([traces] * copies)
    seconds = best_seconds(lambda: analyze(many, calibration, method="flashes"))
    return (
        f"{len(many):,}: {len(many) / seconds:,.0f} /s, {seconds / best_seconds(many.counts.max):.0f} passes"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--yardstick", type=Path, metavar="FOLDER")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    record = partial(from_yardstick, arguments.yardstick) if arguments.yardstick else from_simulator
    print("| Detector | Mean | flashes | Its confidence | Area | PCA, mixture | Trained on truth | Speed |")
    for name in ("counter", "coupled") if arguments.yardstick else OURS:
        inputs, truths = zip(
            *(record(name, m, 100 * arguments.seed + m) for m in CALIBRATION_MEANS), strict=True
        )
        calibration = calibrate(inputs, method="flashes")
        pooled = Traces.concatenate(inputs), np.concatenate(truths)
        others = [learn(*pooled) for learn in (by_area, by_mixture, by_labels)]
        for mean in TEST_MEANS:
            traces, truth = record(name, mean, 100 * arguments.seed + mean)
            table = analyze(traces, calibration, method="flashes").flashes
            shares = [
                table.photon_number == truth,
                table.confidence,
                *(count(traces) == truth for count in others),
            ]
            speeds = "; ".join(speed(traces, calibration, copies) for copies in (1, 25))
            print(
                f"| {name} | {mean} |", " | ".join(f"{share.mean():.2%}" for share in shares), f"| {speeds} |"
            )


if __name__ == "__main__":
    main()
