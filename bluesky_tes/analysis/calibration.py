"""A detector's calibration: one value that serves the methods."""

import hashlib
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .flashes.model import FlashCalibration
from .notes import Note, code_of
from .paper.model import PaperCalibration
from .template import Template
from .weighted.model import WeightedCalibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNSERVED = "unserved"  # The code of a note that says why a method has no part in a calibration.
UNSERVED_IN_VERSION_1 = "no calibration for method"  # How that note begins in files without codes.


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """All that `analyze` needs to know about a detector. Change a number with `dataclasses.replace`.

    Attributes
    ----------
    sample_interval
        Seconds between the samples that it was learned from; other traces are refused.
    polarity
        +1 if pulses go up, -1 if they go down.
    weighted, paper
        Each method's part, or None if the traces did not yield it; `notes` then says why.
    notes
        Reasons for doubt found while calibrating.
    flashes
        The part for ``method="flashes"``, or None. It is made only when calibrating with that method.

    Raises
    ------
    ValueError
        If the sample interval or the polarity is impossible, or no method has a part.
    """

    sample_interval: float
    polarity: int
    weighted: WeightedCalibration | None
    paper: PaperCalibration | None
    notes: tuple[str, ...] = ()
    flashes: FlashCalibration | None = None

    def __post_init__(self) -> None:
        if not 0 < self.sample_interval < np.inf:
            raise ValueError(f"the sample interval must be positive, not {self.sample_interval}")
        if self.polarity not in (1, -1):
            raise ValueError(f"polarity is +1 or -1, not {self.polarity}")
        if self.weighted is None and self.paper is None and self.flashes is None:
            raise ValueError("a calibration must serve at least one method")

    def __repr__(self) -> str:
        flashes = f", {self.flashes}" if self.flashes else ""
        limit = self.weighted and self.weighted.limit
        counts = f", counts up to {limit:.0f} photons at once" if limit else ""
        samples = f"{self.sample_interval * 1e9:.4g} ns samples"
        return f"Calibration({self.id}, {samples}, {self.template}{counts}{flashes})"

    @property
    def template(self) -> Template:
        """The one-photon pulse: the weighted method's if there is one, else another method's."""
        part = self.weighted or self.paper or self.flashes
        assert part is not None
        return part.template

    @cached_property
    def id(self) -> str:
        """A digest of every number and note code, by which runs and tag files name this calibration."""
        return hashlib.sha256(_content(self)).hexdigest()[:16]

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw what each method learned (pulse, noise, photon-number peaks), by default in a new figure.

        Parameters
        ----------
        figure
            An empty matplotlib figure to draw in.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from .plots.calibration import plot_calibration

        return plot_calibration(self, figure)


def doubts_of(calibration: Calibration) -> tuple[str, ...]:
    """Return the notes that put results in doubt: all but those about a method that is not served."""
    return tuple(
        note
        for note in calibration.notes
        if not (note.code == UNSERVED if isinstance(note, Note) else note.startswith(UNSERVED_IN_VERSION_1))
    )


def _content(value: object) -> bytes:
    """Spell a value in bytes that survive saving and loading. Fields that are None add nothing."""
    if is_dataclass(value):
        members = sorted((field.name, getattr(value, field.name)) for field in fields(value))
        return b"".join(name.encode() + _content(member) for name, member in members if member is not None)
    if isinstance(value, tuple):  # A note counts by its code, so that it can be reworded.
        value = [code_of(member) if isinstance(member, str) else member for member in value]
    array = np.asarray(value)
    if array.dtype.kind == "U":
        return "\n".join(array.ravel()).encode()
    return array.astype("<f8").tobytes()
