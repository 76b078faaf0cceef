"""Judge whether a learned model can be trusted to count photons."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import CalibrationError
from .evidence import Evidence
from .model import WeightedCalibration
from .spread import robust_deviation

LEAST_LONE_PHOTONS = 15
# The standard deviation of one photon's amplitude. Rounding a featureless distribution gives 0.29.
DOUBTFUL_WIDTH, HOPELESS_WIDTH = 0.16, 0.21


def lone_photons(lit: Sequence[Evidence]) -> Floats:
    """Return the amplitudes of photons that neither a neighbour nor the end of a trace disturbs."""
    reach = 4 * lit[0].model.template.rise_time
    return np.concatenate([part.amplitude[part.is_alone(reach) & part.is_inside(reach)] for part in lit])


def verdict(model: WeightedCalibration, lit: Sequence[Evidence], *, shape_is_given: bool) -> list[str]:
    """Raise if photons cannot be counted with this model; else return the reasons for doubt."""
    amplitudes = lone_photons(lit)
    if amplitudes.size < LEAST_LONE_PHOTONS:
        if shape_is_given:
            return []
        raise CalibrationError(
            f"only {amplitudes.size} photons stand alone, too few to fix the one-photon scale: "
            "add traces of dimmer light"
        )
    width = math.hypot(model.amplitude_scatter, model.amplitude_noise)
    if width > HOPELESS_WIDTH:
        raise CalibrationError(
            f"photon numbers are not resolved: the smallest pulses scatter by {width:.0%} of their height"
        )
    if not shape_is_given and _is_one_bright_flash(lit):
        raise CalibrationError(
            "photon numbers are not resolved: every trace has a like pulse at the same time, which "
            "could be any number of photons; dim the flashes until some traces are empty"
        )

    notes = []
    if width > DOUBTFUL_WIDTH:
        notes.append(
            f"photon numbers are barely resolved: one photon scatters by {width:.0%}, "
            f"so {special.ndtr(-0.5 / width):.1%} or more are miscounted"
        )
    if shape_is_given and abs(amplitudes.mean() - 1) > 0.1:
        notes.append(f"lone pulses are {amplitudes.mean():.2f} times as high as the supplied template")
    if not shape_is_given and amplitudes.size < 50:
        notes.append(f"little light: the pulse shape rests on about {amplitudes.size} lone photons")
    return notes


def _is_one_bright_flash(lit: Sequence[Evidence]) -> bool:
    return all(
        part.row.size
        and np.mean(part.photon_counts == 1) > 0.9
        and robust_deviation(part.position) * part.step < part.model.template.rise_time
        for part in lit
    )
