"""Finding the attenuation that gives a wanted photon rate."""

import math
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.utils import MsgGenerator
from tqdm import tqdm

from ..analysis.calibration import Calibration
from ..analysis.methods import analyze
from ..analysis.tags import Method
from ..formats.calibration_file import load_calibration
from .roles import Attenuator, Digitizer, check_roles
from .stubs import run_then_darken, start_document, take_batch

LARGEST_STEP = 10.0  # dB towards more light in one move, so that a count of zero cannot blind the detector.
# Standard deviations of the photon count. The tolerance must be this many, and a count that misses the
# wanted one by this many is corrected at once.
SIGMAS = 4


def set_rate(
    digitizer: Digitizer,
    attenuator: Attenuator,
    rate: float,
    calibration: Any = None,
    *,
    tolerance: float = 0.05,
    max_batches: int = 200,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Set the attenuator so that continuous light gives a wanted photon rate. The shutter ends closed.

    The search starts at the highest attenuation, since a blinded detector can look like a dark one.

    Parameters
    ----------
    digitizer, attenuator
        The bench. Of several channels, the first is counted.
    rate
        Detected photons a second.
    calibration
        The detector's `Calibration`, or the name of its file. By default, the one that the analyzer from
        `attach` is using.
    tolerance
        The allowed relative error of the rate.
    max_batches
        The plan fails if it needs more batches than this.
    md
        Metadata for the run.

    Returns
    -------
    str
        The run's uid.

    Raises
    ------
    TypeError
        If the devices are in the wrong order.
    ValueError
        If there is no calibration, or the rate is too low to measure in `max_batches`.
    RuntimeError
        If the attenuator cannot give the rate.

    Examples
    --------
    >>> RE(set_rate(tes, attenuator, 5e5))  # doctest: +SKIP
    """
    check_roles(digitizer=digitizer, attenuator=attenuator)
    if not (0 < rate < math.inf and 0 < tolerance < 1):
        raise ValueError(f"the rate must be positive and the tolerance below 1, not {rate} and {tolerance}")
    calibration = _calibration_of(digitizer, calibration)
    method: Method = "weighted" if calibration.weighted else "paper"
    devices = [digitizer, attenuator]
    low, high = attenuator.limits

    def steps() -> MsgGenerator[None]:
        attenuation, photons, seconds = high, 0, 0.0
        yield from bps.mv(attenuator, attenuation)
        yield from bps.mv(attenuator.shutter_open, True)
        with tqdm(desc="finding the rate", unit="batch", leave=False, disable=None) as bar:
            for _ in range(max_batches):
                yield from take_batch(devices)
                bar.update()
                traces = digitizer.latest
                assert traces is not None
                _check_budget(rate * len(traces) * traces.duration, tolerance, max_batches)
                tags = analyze(traces, calibration, method=method)
                if not tags.live.duration:
                    raise RuntimeError(f"{digitizer.name}: no trace is usable at {attenuation:g} dB")
                photons, seconds = photons + int(tags.is_live.sum()), seconds + tags.live.duration
                step = _correction(photons, rate * seconds, tolerance)
                if step is None:
                    continue
                if step == 0:
                    return
                target = min(max(attenuation + step, low), high)
                if target == attenuation:
                    raise RuntimeError(
                        f"{attenuator.name}: {rate:g} /s is out of reach; "
                        f"its limit, {attenuation:g} dB, gives {photons / seconds:.3g} /s"
                    )
                attenuation, photons, seconds = target, 0, 0.0
                yield from bps.mv(attenuator, attenuation)
        raise RuntimeError(f"the rate was not set in {max_batches} batches; raise tolerance or max_batches")

    start = start_document(
        "set_rate",
        {"rate": rate, "calibration": calibration.id, "tolerance": tolerance},
        [digitizer],
        {"experiment": "rate"},
        motors=[attenuator.name],
        hints={"dimensions": [([attenuator.attenuation.name], "primary")]},
    )
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))


def _calibration_of(digitizer: Digitizer, given: Any) -> Calibration:
    if given is not None:
        return given if isinstance(given, Calibration) else load_calibration(given)
    name, analyzer = digitizer.channel_names[0], digitizer.analyzer
    calibration = analyzer and analyzer.calibration_for(
        name, "paper" if analyzer.method == "paper" else "weighted"
    )
    if calibration is None or not (calibration.weighted or calibration.paper):
        raise ValueError(
            f"{name}: counting photons needs a calibration for continuous light; "
            f"call attach(RE, catalog, {digitizer.name}) and run calibrate_detector, or give a calibration"
        )
    return calibration


def _check_budget(photons_per_batch: float, tolerance: float, max_batches: int) -> None:
    """Fail at the first batch, not after gigabytes of traces, if the light is too dim to count in time."""
    needed = math.ceil((SIGMAS / tolerance) ** 2 / photons_per_batch)
    if needed > max_batches:
        raise ValueError(
            f"measuring so low a rate within {tolerance:g} takes over {needed} batches; "
            "raise tolerance or max_batches"
        )


def _correction(photons: int, expected: float, tolerance: float) -> float | None:
    """Return the dB to add: 0 if the rate is right, and None if it is too early to say."""
    ratio = max(photons, 1) / expected
    is_precise = photons >= (SIGMAS / tolerance) ** 2
    if abs(ratio - 1) <= tolerance / 2:
        return 0 if is_precise else None
    if is_precise or abs(photons - expected) > SIGMAS * math.sqrt(max(photons, expected)):
        return max(10 * math.log10(ratio), -LARGEST_STEP)
    return None
