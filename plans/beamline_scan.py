"""A confocal scan: map a sample, and find the single emitter among its bright spots by their g2(0)."""

from bluesky import plan_stubs as bps
from bluesky import plans as bp
from session import RE, analyzer, attenuator, catalog, devices, tes

# isort: split
from ophyd import SoftPositioner  # After the session, whose bench file may set EPICS variables.
from scipy.ndimage import maximum_filter

from bluesky_tes import run_g2, run_points, sim
from bluesky_tes.plans import acquire_cw, with_light

STEPS = 6  # Along each axis.
SPOT = 0.2  # A spot has at least this share of the brightest point's rate.

if not analyzer.calibration_for(tes.name):
    raise SystemExit("Run calibration.py first.")

# At a real bench, make x and y your own motors, and delete the sample.
x, y = (SoftPositioner(name=name, egu="µm", init_pos=0.0) for name in "xy")
emitter = sim.SingleEmitter(rate=6e5, coherence_time=400e-9)
cluster = [((-0.62, 0.58), sim.SingleEmitter(rate=2e5, coherence_time=400e-9))] * 5
dust = ((0.95, 1.0), sim.CoherentLight(8e5))
devices["bench"].light = sim.Sample(
    [x, y], [((0.23, -0.57), emitter), *cluster, dust], waist=0.4, background=sim.CoherentLight(5e3)
)

tes.traces_per_batch.put(20)  # Enough for a map of the rate.
RE(bps.mv(attenuator, attenuator.limits[0]))
(uid,) = RE(with_light(bp.grid_scan([tes], y, -1, 1, STEPS, x, -1, 1, STEPS, snake_axes=False), attenuator))
points = run_points(catalog[uid])
image = points["rate"].to_numpy().reshape(STEPS, STEPS)
spots = points[((image == maximum_filter(image, 3)) & (image > SPOT * image.max())).ravel()]

# The brightest spot is not the single emitter. Only g2(0) tells them apart.
tes.traces_per_batch.put(500)
found = []
for spot in spots.itertuples():
    RE(bps.mv(x, spot.x, y, spot.y))
    (uid,) = RE(acquire_cw(tes, attenuator, g2_error=0.1, live_time=0.1), x=spot.x, y=spot.y)
    curve = run_g2(catalog[uid])
    place = f"x = {spot.x:.2f} µm, y = {spot.y:.2f} µm"
    found.append((curve.g2[0], curve.error[0], f"{place}: g2(0) = {curve.g2[0]:.2f} ± {curve.error[0]:.2f}"))

print(*(f"Spot at {text}" for *_, text in found), sep="\n")
singles = [text for g2, error, text in found if g2 + 2 * error < 0.5]
print("\n".join(f"Single emitter at {text}" for text in singles) or "There is no single emitter.")
