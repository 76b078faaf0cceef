"""The results in words and numbers, with which a report opens."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..analysis.calibration import Calibration
from ..analysis.plots.style import MILLI, NANO
from ..analysis.statistics.curve import G2
from ..analysis.statistics.separation import Separations
from ..streams.counting import Counts
from .numbers import measured, quantity
from .results import Analysis, Scan

SIGMAS = 3  # Standard deviations from which a difference is called real.
VAGUE_G2 = 0.3  # With a larger error, a laser (1) and a single emitter (0) are too close to tell apart.
LISTED_NUMBERS = 6  # P(n) is written out for the most likely ones; its figure and table have all.
METHODS = {"weighted": "Weighted fit", "paper": "Paper's method", "flashes": "Flashes method"}


def about_calibration(calibration: Calibration) -> Iterator[str]:
    """Describe what a calibration run learned."""
    template = calibration.template
    height = calibration.polarity * template.height * MILLI
    yield (
        f"One photon gives a pulse of {height:.3g} mV, which rises in "
        f"{quantity(template.rise_time, 's')} and decays in {quantity(template.decay_time, 's')}."
    )
    if calibration.weighted:
        yield f"The expected timing jitter is {quantity(calibration.weighted.jitter, 's', 2)} rms."
    if calibration.flashes:
        yield f"Flashes are resolved up to {calibration.flashes.resolved} photons."


def about_analysis(result: Analysis) -> Iterator[str]:
    """Describe a digitizer's results."""
    tags = result.tags
    counts = Counts.of(tags)
    yield f"{counts.photons:,.0f} photons in {tags.trace_count:,} traces."
    if result.scan:
        yield from about_scan(result.scan)
    elif counts.photons and not result.is_pulsed and not result.run.start.get("motors"):
        yield f"The rate is {measured(counts.rate, counts.rate_error)} photons/s."
    if result.g2:
        yield _about_g2(result.g2)
    if result.pulsed is not None:
        yield from about_flashes(result.pulsed)
    if result.separations:
        yield _about_separations(result.separations)


def about_scan(scan: Scan) -> Iterator[str]:
    """Say where a scan is brightest, and where its g2(0) is lowest."""
    points = scan.points
    flagged = points["warning_codes"] != "" if "warning_codes" in points else np.zeros(len(points), bool)
    yield f"The scan has {len(points):,} points" + (
        f", of which {flagged.sum():,} are flagged." if flagged.any() else "."
    )
    good = points[~flagged]
    column, name, unit = (
        ("mean", "mean", "photons a flash") if "mean" in good else ("rate", "rate", "photons/s")
    )
    if (good[column] > 0).any():
        best = good.loc[good[column].idxmax()]
        highest = measured(best[column], best[f"{column}_error"])
        yield f"The {name} is highest {_place(best, scan)}: {highest} {unit}."
    if "g2_zero" in good and (good["g2_zero_error"] <= VAGUE_G2).any():
        known = good[good["g2_zero_error"] <= VAGUE_G2]
        best = known.loc[(known["g2_zero"] + known["g2_zero_error"]).idxmin()]
        yield f"g2(0) is lowest {_place(best, scan)}: {measured(best['g2_zero'], best['g2_zero_error'])}."


def about_flashes(table: Any) -> Iterator[str]:
    """Describe a stored table of P(n)."""
    row = table.iloc[0]
    mean, fano, g2, g3 = (measured(row[name], row[f"{name}_error"]) for name in ("mean", "fano", "g2", "g3"))
    side = _side(row["fano"], row["fano_error"], 1)
    verdict = ("narrower than Poisson", "consistent with Poisson", "wider than Poisson")[side + 1]
    yield f"{table['flashes'].sum():,} flashes have a mean of {mean} photons."
    yield f"The Fano factor is {fano} ({verdict}), g2(0) = {g2} and g3(0) = {g3}."
    likely = table.nlargest(LISTED_NUMBERS, "probability").sort_index()
    yield ", ".join(f"P({each.n}) = {each.probability:.3f}" for each in likely.itertuples()) + "."


def about_cross(curve: G2) -> str:
    """Give the cross-correlation in the two bins beside zero lag."""
    bins = np.argsort(np.abs(curve.lag))[:2]
    value, error = curve.g2[bins].mean(), np.linalg.norm(curve.error[bins]) / 2
    return f"The cross-correlation within ±{quantity(curve.bin_width, 's')} is {measured(value, error)}."


def about_joint(summary: Mapping[str, Any]) -> str:
    """Give the noise-reduction factor of two channels."""
    value, error = summary["noise_reduction"], summary["noise_reduction_error"]
    verdict = ", below the classical limit of 1" if _side(value, error, 1) < 0 else ""
    return f"The noise-reduction factor is {measured(value, error)}{verdict}."


def _about_g2(curve: G2) -> str:
    value, error = curve.g2[0], curve.error[0]
    if not math.isfinite(value):
        return "There are too few photons for g2."
    if curve.method == "paper":
        verdict = "this estimator is not reliable at short lags"
    elif _side(value, error, 0.5) < 0:
        verdict = "below 0.5, as for a single emitter"
    elif side := _side(value, error, 1):
        verdict = "bunched" if side > 0 else "antibunched"
    else:
        verdict = "consistent with 1, as for a laser" if error <= VAGUE_G2 else "too uncertain to judge"
    return f"g2(0) = {measured(value, error)} ({verdict})."


def _about_separations(points: list[Separations]) -> str:
    known = [point for point in points if point.pairs > 1]
    if not known:
        return "There are too few photon pairs to time."
    least, most = (pick(point.spread for point in known) * NANO for pick in (min, max))
    spread = f"{least:.0f}" if round(least) == round(most) else f"{least:.0f} to {most:.0f}"
    return (
        f"The fitted separation of a pair has a standard deviation of {spread} ns, "
        f"and its mean is within {max(abs(point.bias) for point in known) * NANO:.1f} ns of the set delay."
    )


def _side(value: float, error: float, reference: float) -> int:
    """Return -1 or +1 if a value is clearly below or above a reference, and otherwise 0."""
    return int(np.sign(value - reference)) if abs(value - reference) > SIGMAS * error else 0


def _place(point: Any, scan: Scan) -> str:
    positions = (f"{axis.column} = {point[axis.column]:.4g} {axis.units}".rstrip() for axis in scan.axes)
    return f"at {', '.join(positions) or f'point {point.name}'}"
