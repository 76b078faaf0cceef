"""The types of plans' devices: our classes to a type checker, Bluesky's protocols to the queueserver."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..devices import Attenuator, Digitizer, PulseGenerator
else:
    from bluesky.protocols import Movable as Attenuator
    from bluesky.protocols import Movable as PulseGenerator
    from bluesky.protocols import Readable as Digitizer

__all__ = ["Attenuator", "Digitizer", "PulseGenerator"]
