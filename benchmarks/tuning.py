"""What each number of the weighted fit's `Tuning` is worth: halve it, double it, and count the errors.

    python benchmarks/tuning.py

An error is a missed photon or a false tag, in per cent of the photons, on simulated traces.
"""

import time

import numpy as np
from simulated import learn

from bluesky_tes import Tags, analyze
from bluesky_tes.analysis.weighted import tables
from bluesky_tes.sim import CoherentLight, ElectrothermalDetector, Flashes, Recording

LIGHTS = {
    "1e6 /s": (CoherentLight(1e6), 1000),
    "5e6 /s": (CoherentLight(5e6), 150),
    "pairs": (Flashes((3e-6, 3.092e-6), 1), 2000),
}
MATCH = 100e-9


def errors(tags: Tags, truth: Recording) -> float:
    """Pair tags with photons in order of time, and return the share left over, away from the traces' ends."""
    found, true = (part.trace * 1e-3 + part.time for part in (tags, truth))
    is_inside = [np.abs(part.time / tags.trace_duration - 0.5) < 0.45 for part in (tags, truth)]
    i = j = wrong = 0
    while i < len(found) and j < len(true):
        if abs(found[i] - true[j]) < MATCH:
            i, j = i + 1, j + 1
        elif found[i] < true[j]:
            wrong, i = wrong + is_inside[0][i], i + 1
        else:
            wrong, j = wrong + is_inside[1][j], j + 1
    return 100 * wrong / is_inside[1].sum()


def main() -> None:
    detector = ElectrothermalDetector(bits=14)
    calibration, usual = learn(detector), tables.TUNING
    recordings = [detector.record(*light, seed=7) for light in LIGHTS.values()]

    def trial(**changes: float) -> str:
        tables.TUNING = usual._replace(**changes)
        tables.build_tables.cache_clear()
        began = time.process_time()
        tags = [analyze(recording.traces, calibration, threads=1) for recording in recordings]
        seconds = time.process_time() - began
        return (
            " ".join(f"{errors(*pair):.2f}" for pair in zip(tags, recordings, strict=True))
            + f" ({seconds:.2f} s)"
        )

    print(f"Errors at {', '.join(LIGHTS)} (time). As tuned: {trial()}")
    for name, value in ((name, value) for name, value in usual._asdict().items() if value):
        # For a share of energy, it is the part left out that is halved and doubled.
        values = [
            1 - (1 - value) * by if name == "core_energy" else type(value)(value * by) for by in (0.5, 2)
        ]
        print(
            f"| `{name}` | {value} |",
            " | ".join(trial(**{name: changed}) for changed in values),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
