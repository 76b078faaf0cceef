"""The notes that a result takes over from its tags."""

from ..calibration import doubts_of
from ..methods import drift_warnings
from ..notes import Note, code_of
from ..tags import Tags


def doubts_about(tags: Tags) -> tuple[str, ...]:
    """Return what the calibration and the analysis warned of. Tags from elsewhere cannot be judged."""
    return (*doubts_of(tags.calibration), *drift_warnings(tags)) if tags.calibration else ()


def labelled_notes(label: str, notes: tuple[str, ...]) -> tuple[Note, ...]:
    """Say in each note which detector or file it is about."""
    return tuple(Note(code_of(note), f"{label}: {note}") for note in notes)
