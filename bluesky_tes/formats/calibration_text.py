"""A calibration file as text, so that it can travel in a run's documents."""

import base64
import io

import h5py

from ..analysis.calibration import Calibration
from .calibration_file import read_calibration, write_calibration


def calibration_to_text(calibration: Calibration) -> str:
    """Return the bytes of a calibration file in base 64."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        write_calibration(calibration, file)
    return base64.b64encode(buffer.getvalue()).decode()


def calibration_from_text(text: str) -> Calibration:
    """Undo `calibration_to_text`."""
    with h5py.File(io.BytesIO(base64.b64decode(text)), "r") as file:
        return read_calibration(file)
