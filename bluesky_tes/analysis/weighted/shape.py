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
from .pulses import delays_of, sum_of_pulses

LEAD_RISES, TAIL_DECAYS = 2.0, 8.0  # The template's extent; an exponential tail has then fallen to 0.03 %.
KNOTS_PER_RISE = 3.5  # Over the edge.
# Further on, each gap between knots is this much wider than the last. The fine ones follow three periods
# of ringing, and are used if each extra knot gains this much χ², where noise gains 1.
COARSE_GROWTH, FINE_GROWTH, RINGING_CHI2 = 1.3, 1.1, 4.0
POINTS_PER_RISE = 40
PRIOR_WIDTH = 0.2  # Heights by which a coefficient may leave the last template where no data speak.
ONSET_RISES, EARLY_WIDTH = 0.8, 0.005  # Before this, they stay this near zero unless some 100 pulses say no.
CHUNK_SAMPLES = 50_000


class _Basis:
    """B-splines that vanish at both ends, with knots to suit a template."""

    def __init__(self, template: Template, growth: float) -> None:
        rise, decay = _checked(template).rise_time, template.decay_time
        knots, gap = [-LEAD_RISES * rise], rise / KNOTS_PER_RISE
        while knots[-1] < 2 * rise + TAIL_DECAYS * decay:
            gap = min(gap * (growth if knots[-1] > rise else 1), max(decay, gap))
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
    basis = _Basis(upright, COARSE_GROWTH)
    return _centred(basis.time, basis.table @ basis.coefficients(upright))


def refitted(model: WeightedCalibration, evidence: Sequence[Evidence]) -> Template:
    """Regress the whitened traces on their photons' times. Photons count as 1, which fixes the scale."""
    basis, step = _Basis(model.template, FINE_GROWTH), evidence[0].step
    delays = delays_of(basis.time[0], basis.time[-1] + len(model.whitener) * step, step)
    # The mean over an averaged sample, by the two-point Gauss rule.
    within = np.array([-1, 1]) * step * np.sqrt((1 - model.decimation**-2.0) / 12)
    tables = np.mean([basis(delays * step + shift) for shift in within], axis=0).transpose(2, 0, 1).copy()

    size = len(tables)
    normal, pull = np.zeros((size, size)), np.zeros(size)
    for part in evidence:
        data = part.discounted(whiten(part.linear + part.wander, model.whitener))
        for rows in np.array_split(np.arange(len(part)), data.size // CHUNK_SAMPLES + 1):
            design = part.discounted(_design(part.select(rows), tables, delays)).reshape(size, -1)
            normal += design @ design.T
            pull += design @ data[rows].ravel()
    # A record may begin on the edge. Nothing then shows that the pulse is zero before it, but this prior.
    is_early = basis.time[basis.table.argmax(axis=0)] < -ONSET_RISES * model.template.rise_time
    stiffness = (np.where(is_early, EARLY_WIDTH, PRIOR_WIDTH) * model.template.height) ** -2
    normal += np.diag(stiffness)
    pull += stiffness * basis.coefficients(model.pulse) * ~is_early
    # Ringing needs close knots along the tail. Without it they would only add noise.
    free = linalg.solve(normal, pull, assume_a="pos")
    coarse = linalg.lstsq(basis.table, _Basis(model.template, COARSE_GROWTH)(basis.time))[0]
    smooth = coarse @ linalg.solve(coarse.T @ normal @ coarse, coarse.T @ pull, assume_a="pos")
    rings = (free - smooth) @ pull > RINGING_CHI2 * (size - coarse.shape[1])
    volts = model.respond(basis.table @ (free if rings else smooth), basis.time[1] - basis.time[0])
    # Times fitted to noisy pulses line the noise up with the edge, which sharpens the average
    # by just as much as a blur of one timing error softens it.
    blur = model.jitter / (basis.time[1] - basis.time[0])
    return _centred(basis.time, ndimage.gaussian_filter1d(volts, blur, mode="constant") if blur else volts)


def _design(part: Evidence, tables: Floats, delays: Floats) -> Floats:
    """Return each spline summed over the photons and whitened, with a row for each spline and segment."""
    whitener, order = part.model.whitener, len(part.model.whitener) - 1
    photons = part.row, part.position, np.ones(part.row.size)
    # Whitening a table is much quicker than whitening the sum. Only a segment's first samples differ.
    white = ndimage.correlate1d(tables, whitener[-1], mode="constant", origin=order // 2)
    design = np.array(
        [sum_of_pulses(table, delays, (len(part), part.layout.samples), *photons) for table in white]
    )
    opening = np.array([sum_of_pulses(table, delays, (len(part), order), *photons) for table in tables])
    design[..., :order] = opening @ whitener[:order, :order].T
    return design.reshape(-1, design.shape[-1])


def _centred(time: Floats, volts: Floats) -> Template:
    slope = ndimage.gaussian_filter1d(volts, POINTS_PER_RISE / 8, order=1)
    return _checked(Template(time - time[slope.argmax()], volts))


def _checked(template: Template) -> Template:
    if not (template.time[0] < 0 < template.height and template.rise_time > 0 and template.decay_time > 0):
        raise CalibrationError(
            "no pulse with a clear rising edge and decay was found; is the light too bright?"
        )
    return template
