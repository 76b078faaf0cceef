"""Time g2 of coherent light out to 1 µs, beside pycorrelate if that is installed.

The tags are drawn directly, without traces. The first call at a rate also works out the fit's response for
the short-lag correction, at a cost that is bounded whatever the number of tags; later calls reuse it.
"""

import argparse
import time
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np

from bluesky_tes import Calibration, LiveWindows, Tags, calibrate, g2
from bluesky_tes.sim import CoherentLight, ElectrothermalDetector

TRACE = 10e-6
EDGES_PS = np.arange(41) * 25_000


def draw_tags(count: int, rate: float, calibration: Calibration, *, one_record: bool) -> Tags:
    span = count / rate
    duration = span if one_record else TRACE
    traces = round(span / duration)
    trace, within = np.divmod(np.sort(np.random.default_rng(0).uniform(0, span, count)), duration)
    return Tags(
        trace=trace.astype(np.int64),
        time=within,
        time_error=np.zeros(count),
        amplitude=np.ones(count),
        photon_number=np.ones(count, np.int64),
        flags=np.zeros(count, np.uint8),
        baseline=np.zeros(traces),
        noise_ratio=np.ones(traces),
        trace_flags=np.zeros(traces, np.uint8),
        live=LiveWindows(np.arange(traces), np.zeros(traces), np.full(traces, duration)),
        trace_duration=duration,
        method="weighted",
        calibration=calibration,
    )


def timed(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def against_pycorrelate(tags: Tags, pairs: np.ndarray) -> str:
    """It counts pairs only, on one axis, so the traces are laid out with gaps that no pair spans."""
    if not find_spec("pycorrelate"):
        return "not installed"
    from pycorrelate import pcorrelate

    stamps = np.rint((tags.trace * 2 * tags.trace_duration + tags.time) * 1e12).astype(np.int64)
    pcorrelate(stamps[:100], stamps[:100], EDGES_PS)
    start = time.perf_counter()
    density = pcorrelate(stamps, stamps, EDGES_PS)
    seconds = time.perf_counter() - start
    # Its first bin also pairs each photon with itself.
    difference = np.abs(density[1:] * 25_000 / pairs[1:] - 1).max()
    return f"{seconds:.2f} s, counts within {difference:.1e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=float, default=1e7)
    count = int(parser.parse_args().tags)
    calibration = calibrate(ElectrothermalDetector().record(CoherentLight(1e5), 2000).traces)
    g2(draw_tags(1000, 2e5, calibration, one_record=False))  # Compiles.
    print(f"{'tags':>9} {'rate /s':>8} {'traces':>9} {'pairs':>10} {'first':>8} {'again':>8}  pycorrelate")
    cases = [(count // 10, 1e6, False), (count, 1e6, False), (count, 1e6, True), (count, 1e5, False)]
    for size, rate, one_record in cases:
        tags = draw_tags(size, rate, calibration, one_record=one_record)
        first, *later = (timed(g2, tags) for _ in range(4))
        pairs = g2(tags).pairs
        print(
            f"{size:9} {rate:8.0e} {tags.trace_count:9} {pairs.sum():10} {first:6.2f} s {min(later):6.2f} s ",
            against_pycorrelate(tags, pairs),
        )
    tags = draw_tags(count, 1e6, calibration, one_record=True)
    print(f"ten times the pairs (to 10 µs): {timed(lambda: g2(tags, max_lag=10e-6, correct=False)):.2f} s")


if __name__ == "__main__":
    main()
