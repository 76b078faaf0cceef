"""Pass a result's reasons for doubt on to the caller."""

import warnings

from ..errors import AnalysisWarning


def warn_of(notes: tuple[str, ...]) -> None:
    """Warn of each note, on the line that called the public function."""
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=3)
