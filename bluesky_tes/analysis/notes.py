"""Reasons to doubt a result, each with a code that stays the same when its wording changes."""

import warnings
from collections.abc import Iterable
from typing import Self

from .errors import AnalysisWarning

USE_FLASHES = 'for pulsed light, try --method flashes (method="flashes")'


class Note(str):
    """A sentence for the user. Programs test `code`, such as ``"gain"``, and never the wording."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def code_of(note: str) -> str:
    """Return a note's code. Version 0.1 stored notes without one; there the text stands in for it."""
    return note.code if isinstance(note, Note) else note


def warn_of(notes: Iterable[str]) -> None:
    """Warn of each note, on the line that called the public function."""
    for note in notes:
        warnings.warn(note, AnalysisWarning, stacklevel=3)
