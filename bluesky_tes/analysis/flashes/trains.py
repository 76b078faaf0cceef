"""Measure flashes whose tails overlap."""

import numpy as np

from ..arrays import Floats
from ..errors import CalibrationError
from ..traces import Traces
from .isolated import Measured
from .model import FlashCalibration
from .schedule import Schedule


def overlaps(model: FlashCalibration, gap: float) -> bool:
    """Say whether flashes `gap` samples apart are too close to be measured one by one."""
    return gap < model.response.points * model.response.step


def measure_train(traces: Traces, model: FlashCalibration, polarity: int, schedule: Schedule) -> Measured:
    """Measure overlapping flashes."""
    raise CalibrationError("the flashes overlap")


def train_volts(model: FlashCalibration, arrivals: Floats, sizes: Floats, time: Floats) -> Floats:
    """Return the volts that flashes of the given sizes add up to."""
    pulses = zip(arrivals, model.response(sizes), strict=True)
    return sum((np.interp(time - at, model.template.time, pulse, 0, 0) for at, pulse in pulses), 0 * time)
