"""Measure how well the fit recovers the delay between two flashes."""

from session import RE, attenuator, catalog, pulser, tes

from bluesky_tes import run_separations
from bluesky_tes.plans import scan_delay

DELAYS = [92e-9, 170e-9, 239e-9, 493e-9, 950e-9]

(uid,) = RE(scan_delay(tes, attenuator, pulser, DELAYS, traces=1000, attenuation=20))
print(*run_separations(catalog[uid]), sep="\n")
