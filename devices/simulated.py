"""The simulated bench. Like every bench file, it defines `tes`, `attenuator` and `pulser`."""

from bluesky_tes import sim

bench = sim.Bench(detector=sim.ElectrothermalDetector(), light=sim.CoherentLight(1e7), seed=0)
tes, attenuator, pulser = sim.simulated_devices(bench, traces_per_batch=1000)
