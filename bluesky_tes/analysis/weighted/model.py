"""What the weighted fit knows about a detector."""

from dataclasses import dataclass

from ..arrays import Floats
from ..template import Template


@dataclass(frozen=True, eq=False)
class WeightedCalibration:
    """The detector model of the weighted method."""

    template: Template
    decimation: int
    noise_autocovariance: Floats
    amplitude_scatter: float
