"""Numbers as a reader wants them: with a unit, and with as many digits as their error allows."""

import math

PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: ""}  # By powers of a thousand.
UNKNOWN = "–"


def quantity(value: float, unit: str, digits: int = 3) -> str:
    """Write a small quantity with an SI prefix, as in "92 ns"."""
    if not math.isfinite(value):
        return UNKNOWN
    rounded = float(f"{value:.{digits}g}")
    power = min(max(math.floor(math.log10(abs(rounded)) / 3), min(PREFIXES)), 0) if rounded else 0
    return f"{rounded / 1000**power:.6g} {PREFIXES[power]}{unit}"


def measured(value: float, error: float) -> str:
    """Write a value with two digits of its error, as in "314,200 ± 3,100"."""
    if not math.isfinite(value):
        return UNKNOWN
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    return " ± ".join(f"{round(number, decimals) + 0.0:,.{max(decimals, 0)}f}" for number in (value, error))
