"""A run's settings and metadata, as rows of a table."""

import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from numbers import Real
from typing import Any

from .numbers import quantity

# The arguments of our plans, and `count`'s delay: a label and a unit for each.
ARGUMENTS = {
    "attenuation": ("attenuation", "dB"),
    "attenuations": ("attenuations", "dB"),
    "dark": ("in darkness", "traces"),
    "delay": ("delay", "s"),
    "delays": ("delays", "s"),
    "flash_delay": ("delay between the two pulses", "s"),
    "flashes": ("with flashes", "traces"),
    "g2_error": ("wanted error of g2(0)", ""),
    "light": ("with continuous light", "traces"),
    "live_time": ("recording time", "s"),
    "num": ("points", ""),
    "rate": ("wanted rate", "photons/s"),
    "tolerance": ("tolerance", "%"),
    "traces": ("length", "traces"),
}
# Keys of a start document that are shown in another way, or that only programs need.
HIDDEN = {
    "uid", "time", "scan_id", "plan_name", "plan_args", "plan_type", "bluesky_tes", "hints", "versions",
    "num_intervals", "num_points", "plan_pattern", "plan_pattern_args", "plan_pattern_module",
    "shape", "extents", "snaking",
}  # fmt: skip
REPR = re.compile(r"[\w.]+\(.*\)|<.*>|None", re.DOTALL)  # Bluesky's plans store the repr of each device.

Rows = Iterator[tuple[str, str]]


def settings(start: Mapping[str, Any]) -> Rows:
    """Yield a label and a text for each entry of a start document that a reader may want."""
    yield "uid", start["uid"]
    yield "started", datetime.fromtimestamp(start["time"]).astimezone().isoformat(" ", "seconds")
    arguments = start.get("plan_args", {})
    for key, value in arguments.items() if isinstance(arguments, Mapping) else ():
        if key not in start and not _holds_repr(value):
            label, unit = ARGUMENTS.get(key, (key.replace("_", " "), ""))
            has_steps = key == "traces" and {"delays", "attenuations"} & set(arguments)
            yield from _rows("at each step" if has_steps else label, value, unit)
    if len(start.get("shape", ())) > 1:
        yield "grid", " × ".join(map(str, start["shape"])) + " points"
    for key, value in start.items():
        if key not in HIDDEN:
            yield from _rows(key, value)


def _holds_repr(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_repr, value))
    return isinstance(value, str) and bool(REPR.fullmatch(value))


def _rows(label: str, value: Any, unit: str = "") -> Rows:
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _rows(f"{label}: {key}", each)
    elif text := _text(value, unit):
        yield label, text


def _text(value: Any, unit: str) -> str:
    if value is None:
        return ""
    if isinstance(value, Mapping):
        return "(" + "; ".join(f"{key}: {_text(each, '')}" for key, each in value.items()) + ")"
    if isinstance(value, list | tuple):
        return ", ".join(_text(each, unit) for each in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not (unit and isinstance(value, Real)):
        return str(value)
    number = float(value) * (100 if unit == "%" else 1)
    return quantity(number, unit, 6) if unit == "s" else f"{number:,.10g} {unit}"
