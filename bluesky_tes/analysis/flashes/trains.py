"""Measure flashes whose tails overlap."""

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
