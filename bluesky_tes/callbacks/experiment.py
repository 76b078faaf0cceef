"""What a start document asks of the analyzer, and which events form one point of a scan."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from .relay import Document

SCANS = ("scan", "pulsed_scan", "pairs")
PULSED = ("pulsed", "pulsed_scan")


@dataclass(frozen=True)
class Experiment:
    """A run's start document, and the ``bluesky_tes`` entry in it with the analyzer's defaults filled in."""

    start: Document
    settings: Mapping[str, Any]

    @classmethod
    def of(cls, start: Document, defaults: Mapping[str, Any]) -> "Experiment":
        """Read a start document."""
        given = start.get("bluesky_tes")
        return cls(start, {**defaults, **(given if isinstance(given, Mapping) else {})})

    @property
    def kind(self) -> str:
        """The experiment's name. In a scan the light changes, so its points must not be pooled."""
        return self.settings.get("experiment", "scan" if self.start.get("motors") else "cw")

    @property
    def bins(self) -> dict[str, Any]:
        """The keywords for g2, in seconds."""
        return {name: self.settings[name] for name in ("bin_width", "max_lag")}

    @property
    def gates(self) -> dict[str, Any]:
        """The keywords for counting flashes."""
        return {name: self.settings.get(name) for name in ("flash_times", "gate")}

    @property
    def herald(self) -> Mapping[str, Any]:
        """The channel that selects flashes, and how. It is empty if there is none."""
        herald = self.settings.get("herald")
        return herald if isinstance(herald, Mapping) else {}

    @property
    def is_live(self) -> bool:
        """Whether the traces are being recorded now, and not taken from files or from an earlier run."""
        return self.start.get("plan_type") != "offline"

    def duty_cycle(self, recorded: float, now: float) -> float | None:
        """Return the recorded seconds over the seconds since the run began, or None if it is not live."""
        elapsed = now - self.start["time"]
        return recorded / elapsed if self.is_live and elapsed > 0 else None

    def positions(self, readings: Document) -> dict[str, float]:
        """Return the readings of the axes of a scan."""
        dimensions = self.start.get("hints", {}).get("dimensions", ())
        axes = [field for fields, _ in dimensions for field in fields if field in readings]
        axes = axes or [*self.start.get("motors", ()), self.settings.get("delay_key")]
        return {axis: float(readings[axis]) for axis in axes if isinstance(readings.get(axis), Real)}

    def point_of(self, event: Document) -> object:
        """Return a value that is equal for consecutive events of one point."""
        number, readings = event["seq_num"] - 1, event["data"]
        if batches := self.settings.get("batches_per_point"):
            return number // batches
        # A readback can jitter while its motor stands still, so setpoints come first.
        motors = self.start.get("motors", ())
        setpoints = [
            [readings[key] for key in (f"{motor}_setpoint", f"{motor}_user_setpoint") if key in readings]
            for motor in motors
        ]
        if motors and all(setpoints):
            return setpoints
        return self.positions(readings) or number


def check_herald(herald: Mapping[str, Any] | None) -> None:
    """Refuse a herald that is not described as the analyzer expects."""
    if not herald:
        return
    keys = set(herald) if isinstance(herald, Mapping) else set()
    if "channel" not in keys or not (
        keys <= {"channel", "delay", "photons"} or keys <= {"channel", "delay", "threshold"}
    ):
        raise ValueError(
            "a herald is like {'channel': 'tes_b', 'photons': 1} for a TES, or like "
            f"{{'channel': 'tes_b', 'threshold': 0.5}} for a logic pulse; got {herald!r}"
        )
