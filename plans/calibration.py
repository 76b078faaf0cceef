"""Calibrate the detector. Run this first; the other experiments find its result in the catalog."""

from session import RE, attenuator, catalog, pulser, tes

from bluesky_tes import run_calibration
from bluesky_tes.plans import calibrate_detector

(uid,) = RE(calibrate_detector(tes, attenuator, pulser, attenuation=20))
print(run_calibration(catalog[uid]))
