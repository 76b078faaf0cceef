"""What the paper's method knows about a detector."""

from dataclasses import dataclass

from ..template import Template


@dataclass(frozen=True, eq=False)
class PaperCalibration:
    """The levels, area thresholds and template of the paper's method."""

    template: Template
