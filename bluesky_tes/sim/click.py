"""A detector that only says whether light came."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..analysis.arrays import Bools, Floats, Ints
from ..analysis.template import Template
from .detector import Detector


@dataclass(frozen=True, kw_only=True)
class ClickDetector(Detector):
    """A detector with a logic output, such as an avalanche diode that heralds photons.

    It gives the same rectangular pulse for any number of photons. Of the arguments of `Detector`, it uses
    those of the noise and the digitizer.

    Parameters
    ----------
    height, rise_time
        The logic level in volts, and the seconds that each edge takes.
    pulse_length
        Seconds for which the output stays high after the last photon.
    """

    height: float = 1.0
    rise_time: float = 4e-9
    volts_per_count: float = 1e-3
    pulse_length: float = 100e-9

    @cached_property
    def template(self) -> Template:
        """The logic pulse; time 0 is the middle of its leading edge."""
        corners = np.add.outer([0, self.pulse_length], np.array([-1, -0.5, 0.5, 1]) * self.rise_time).ravel()
        return Template(corners, self.height * np.array([0, 0, 1, 1, 1, 1, 0, 0]))

    def _pulses(
        self, rows: int, trace: Ints, time: Floats, energy: Floats, slow: Bools
    ) -> NDArray[np.float32]:
        volts = self._sum_of_pulses(rows, trace, time, np.ones(trace.size), [self.template] * trace.size)
        return volts.clip(-abs(self.height), abs(self.height))
