"""Numbers with units, as people type them and as scopes label their columns."""

import re

PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d+))?\s*(.*)")


def parse_quantity(text: str, unit: str) -> float:
    """Return "25ns" as 25e-9 if `unit` is "s". A bare number is in that unit."""
    match = QUANTITY.fullmatch(text.strip())
    if match:
        digits, exponent, suffix = match.groups()
        prefix, named = suffix[: -len(unit)], suffix[-len(unit) :]
        if prefix in PREFIXES and named.lower() in (unit.lower(), ""):
            return float(f"{digits}e{int(exponent or 0) + PREFIXES[prefix]}")
    raise ValueError(f"{text!r} is not a quantity such as 2.5m{unit} or 2.5e-3")
