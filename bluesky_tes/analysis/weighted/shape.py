"""Smooth templates: cubic splines, fine over the edge and ever coarser down the tail."""

from collections.abc import Sequence

import numpy as np
from scipy import interpolate, linalg, ndimage

from ..arrays import Floats
from ..errors import CalibrationError
from ..template import Template
from .evidence import Evidence
from .model import WeightedCalibration
from .noise import whiten
from .synthesis import PHASES

LEAD_RISES, TAIL_DECAYS = 2.0, 8.0
KNOTS_PER_RISE, KNOT_GROWTH = 3.5, 1.3
POINTS_PER_RISE = 40
PRIOR_WIDTH = 0.2  # Heights by which a coefficient may leave the last template where no data speak.


class _Basis:
    """B-splines that vanish at both ends, with knots to suit a template."""

    def __init__(self, template: Template) -> None:
        rise, decay = _checked(template).rise_time, template.decay_time
        knots, gap = [-LEAD_RISES * rise], rise / KNOTS_PER_RISE
        while knots[-1] < 2 * rise + TAIL_DECAYS * decay:
            gap = min(gap * (KNOT_GROWTH if knots[-1] > rise else 1), max(decay, gap))
            knots.append(knots[-1] + gap)
        self.time = np.arange(knots[0], knots[-1], rise / POINTS_PER_RISE)
        self._splines = interpolate.BSpline(
            np.pad(knots, 3, "edge"), np.eye(len(knots) + 2)[:, 3:-2], 3, extrapolate=False
        )
        self.table = self(self.time)

    def __call__(self, time: Floats) -> Floats:
        return np.nan_to_num(self._splines(time))

    def coefficients(self, template: Template) -> Floats:
        return linalg.lstsq(self.table, template(self.time))[0]


def smoothed(template: Template) -> Template:
    """Return the nearest spline to a noisy average, pointing up, with its steepest point at time zero."""
    upright = Template(template.time, template.volts * np.sign(template.height))
    top = int(upright.volts.argmax())
    half_height = upright.time[: top + 1][upright.volts[: top + 1] <= upright.height / 2]
    upright = Template(upright.time - (half_height[-1] if half_height.size else 0), upright.volts)
    basis = _Basis(upright)
    return _centred(basis.time, basis.table @ basis.coefficients(upright))


def refitted(model: WeightedCalibration, evidence: Sequence[Evidence]) -> Template:
    """Regress the whitened traces on their photons' times. Photons count as 1, which fixes the scale."""
    basis, step = _Basis(model.template), evidence[0].step
    delays = np.arange(np.floor(basis.time[0] / step), basis.time[-1] / step + 1)
    exact = (delays - np.arange(PHASES)[:, None] / PHASES) * step
    within = np.array([-1, 1]) * step * np.sqrt((1 - model.decimation**-2.0) / 12)
    table = np.mean([basis(exact + shift) for shift in within], axis=0).transpose(0, 2, 1)

    stiffness = (PRIOR_WIDTH * model.template.height) ** -2
    normal = stiffness * np.eye(table.shape[1])
    pull = stiffness * basis.coefficients(model.template)
    for part in evidence:
        data = part.without_background(whiten(part.linear, model.whitener))
        for row, positions in enumerate(part.positions):
            design = np.zeros((table.shape[1], data.shape[1]))
            for whole, phase in zip(*np.divmod(np.rint(positions * PHASES).astype(int), PHASES), strict=True):
                start = whole + int(delays[0])
                left, right = max(start, 0), min(start + delays.size, data.shape[1])
                design[:, left:right] += table[phase, :, left - start : right - start]
            design = part.without_background(whiten(design, model.whitener))
            normal += design @ design.T
            pull += design @ data[row]
    volts = basis.table @ linalg.solve(normal, pull, assume_a="pos")
    # Times fitted to noisy pulses line the noise up with the edge, which sharpens the average
    # by just as much as a blur of one timing error softens it.
    blur = model.jitter / (basis.time[1] - basis.time[0])
    return _centred(basis.time, ndimage.gaussian_filter1d(volts, blur, mode="constant") if blur else volts)


def _centred(time: Floats, volts: Floats) -> Template:
    slope = ndimage.gaussian_filter1d(volts, POINTS_PER_RISE / 8, order=1)
    return _checked(Template(time - time[slope.argmax()], volts))


def _checked(template: Template) -> Template:
    if not (template.time[0] < 0 < template.height and template.rise_time > 0 and template.decay_time > 0):
        raise CalibrationError(
            "no pulse with a clear rising edge and decay was found; is the light too bright?"
        )
    return template
