"""The notes that a result takes over from its tags."""

from ..calibration import doubts_of
from ..methods import drift_warnings
from ..notes import Note, code_of
from ..tags import Tags

# Of a longer run, evenly spaced traces are judged: all of it would take 8 times as long as its g2.
ENOUGH_PHOTONS = 100_000
LEAST_TRACES = 100  # These still show how the detector changed along the run.


def doubts_about(tags: Tags) -> tuple[str, ...]:
    """Return what the calibration and the analysis warned of. Tags from elsewhere cannot be judged."""
    if tags.calibration is None:
        return ()
    every = min(len(tags) // ENOUGH_PHOTONS, tags.trace_count // LEAST_TRACES)
    return (*doubts_of(tags.calibration), *drift_warnings(tags[::every] if every > 1 else tags))


def labelled_notes(label: str, notes: tuple[str, ...]) -> tuple[Note, ...]:
    """Say in each note which detector or file it is about."""
    return tuple(Note(code_of(note), f"{label}: {note}") for note in notes)
