"""Noticing that a run sees no light, which usually means that the shutter was left closed."""

from ..analysis.notes import Note
from .experiment import Experiment
from .relay import Document

DARK_PHOTONS = 0.01  # Photons a trace up to which a batch counts as dark; a lit bench has about one.
# A run of this many traces is dark if it has no more than this many photons, which noise alone can give.
DARK_TRACES, FALSE_PHOTONS = 1000, 2


def closed_shutter_notes(
    experiment: Experiment, readings: Document, photons: float, traces: int
) -> list[Note]:
    """Return a note if a batch is dark and its event shows a closed shutter."""
    is_closed = any(key.endswith("shutter_open") and not value for key, value in readings.items())
    if is_closed and photons <= DARK_PHOTONS * traces and not _is_meant_to_be_dark(experiment):
        text = "no light is seen, and the shutter is closed. Each plan that uses it closes it at its end."
        return [Note("shutter_closed", text)]
    return []


def dark_run_notes(experiment: Experiment, photons: int, traces: int) -> list[Note]:
    """Return a note if a whole run is dark. This is for runs that do not read the shutter."""
    if photons <= FALSE_PHOTONS and traces >= DARK_TRACES and not _is_meant_to_be_dark(experiment):
        return [Note("no_light", f"{traces} traces hold next to no light. Is the shutter closed?")]
    return []


def _is_meant_to_be_dark(experiment: Experiment) -> bool:
    return bool(experiment.settings.get("dark")) or experiment.kind == "mixed"
