"""The types of plans' devices: our classes to a type checker, Bluesky's protocols to the queueserver."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..devices import Attenuator, Digitizer, PulseGenerator
else:
    from bluesky.protocols import Movable as Attenuator
    from bluesky.protocols import Movable as PulseGenerator
    from bluesky.protocols import Readable as Digitizer

__all__ = ["Attenuator", "Digitizer", "PulseGenerator", "check_roles"]

MARKS = {"digitizer": "traces_per_batch", "attenuator": "shutter_open", "pulser": "delay"}


def check_roles(**devices: Any) -> None:
    """Refuse devices that were given in the wrong order."""
    for role, device in devices.items():
        if not hasattr(device, MARKS[role]):
            name = getattr(device, "name", device)
            raise TypeError(f"{name!r} cannot be the {role}; the order is {', '.join(devices)}")
