"""Draw the README's picture from simulated traces: ``python docs/overview.py``."""

from pathlib import Path

from matplotlib.figure import Figure

from bluesky_tes import analyze, calibrate, g2
from bluesky_tes.sim import CoherentLight, Detector, Flashes, SingleEmitter, ThermalLight

detector = Detector()
calibration = calibrate(
    [detector.record(light, 3000).traces for light in (CoherentLight(1e5), Flashes((3e-6,), mean=3))],
    dark=detector.record(CoherentLight(0), 1000).traces,
)
figure = Figure((10, 3.3), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(3, 2))

traces = detector.record(CoherentLight(1e6), 1, seed=4).traces
analyze(traces, calibration).plot(traces, ax=left, window=(1e-6, 10e-6))
left.set_title("Overlapping pulses, timed one by one (simulated)", size="medium")

sources = {
    "thermal light": ThermalLight(8e5, 300e-9),
    "laser": CoherentLight(8e5),
    "single emitter": SingleEmitter(8e5, 300e-9),
}
for light in sources.values():
    g2(analyze(detector.record(light, 15_000).traces, calibration)).plot(right)
for line in right.lines:
    line.set_visible(line.get_marker() != "x")  # The uncorrected points.
right.legend(right.containers, sources, fontsize="small", frameon=False)
right.set_title("Correlations from a single detector", size="medium")

figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
