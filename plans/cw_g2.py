"""Set the photon rate of a continuous laser, and measure its g2 until g2(0) is known to ±0.08."""

from session import RE, analyzer, attenuator, catalog, tes

from bluesky_tes import run_g2
from bluesky_tes.plans import acquire_cw, set_rate

if not analyzer.calibration_for(tes.name):
    raise SystemExit("Run calibration.py first.")

RE(set_rate(tes, attenuator, 5e5))
(uid,) = RE(acquire_cw(tes, attenuator, g2_error=0.08, live_time=0.1))
print(run_g2(catalog[uid]))
