"""Set the photon rate of a continuous laser, and measure its g2."""

from session import RE, analyzer, attenuator, catalog, tes

from bluesky_tes import run_g2
from bluesky_tes.plans import acquire_cw, set_rate

if tes.name not in analyzer.calibrations:
    raise SystemExit("Run calibration.py first.")

RE(set_rate(tes, attenuator, 5e5, analyzer.calibrations[tes.name]))
(uid,) = RE(acquire_cw(tes, attenuator, live_time=0.05))
print(run_g2(catalog[uid]))
