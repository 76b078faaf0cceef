"""The types of devices in plans: our classes for a type checker, Bluesky's protocols for the queue server.

The queue server reads each plan's signature. So defaults must be literals, and the modules that hold plans
must not use ``from __future__ import annotations``.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..devices import Attenuator, Digitizer, PulseGenerator
else:
    from bluesky.protocols import Movable as Attenuator
    from bluesky.protocols import Movable as PulseGenerator
    from bluesky.protocols import Readable as Digitizer

__all__ = ["Attenuator", "Digitizer", "PulseGenerator", "check_roles", "optional_pulser"]

MARKS = {"digitizer": "traces_per_batch", "attenuator": "shutter_open", "pulser": "delay"}


def check_roles(**devices: Any) -> None:
    """Refuse devices that were given in the wrong order."""
    for role, device in devices.items():
        if not hasattr(device, MARKS[role]):
            name = getattr(device, "name", device)
            raise TypeError(f"{name!r} cannot be the {role}; the order is {', '.join(devices)}")


def optional_pulser(pulser: PulseGenerator | None) -> dict[str, PulseGenerator]:
    """Return the keyword for `check_roles`, if there is a pulser."""
    return {} if pulser is None else {"pulser": pulser}
