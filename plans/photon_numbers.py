"""Calibrate on flashes of several brightnesses, and measure the photon-number distribution of a laser."""

from session import RE, attenuator, catalog, pulser, tes

from bluesky_tes import run_pulsed
from bluesky_tes.plans import acquire_pulsed, calibrate_flashes

# The first step gives about one photon a flash. For a laser that runs by itself, leave out the pulser.
RE(calibrate_flashes(tes, attenuator, pulser, attenuations=[23, 20], traces=1000))
(uid,) = RE(acquire_pulsed(tes, attenuator, pulser, traces=2000, attenuation=22))
flashes = run_pulsed(catalog[uid])
print(flashes)
print("P(n) from n = 0:", flashes.distribution.round(3))
