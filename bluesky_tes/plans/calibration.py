"""The plans from whose runs the analyzer learns a calibration."""

from collections.abc import Sequence
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.utils import MsgGenerator

from .roles import Attenuator, Digitizer, PulseGenerator, check_roles, optional_pulser
from .stubs import (
    batches_for,
    end_flashes,
    move_attenuator,
    run_then_darken,
    start_document,
    start_flashes,
    take_batches,
)

# dB from the present attenuation: means of 1, 4, 9 and 17 times the present one. Their Poisson
# distributions overlap, so every photon number up to about 25 is seen.
BRIGHTER_STEPS = (0.0, -6.0, -9.5, -12.3)


def calibrate_detector(
    digitizer: Digitizer,
    attenuator: Attenuator,
    pulser: PulseGenerator | None = None,
    *,
    dark: int = 1000,
    light: int = 4000,
    flashes: int = 1000,
    flash_delay: float = 0.0,
    attenuation: float | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Calibrate for continuous light: record darkness, dim continuous light and, with a pulser, flashes.

    Parameters
    ----------
    digitizer, attenuator
        The bench.
    pulser
        If given, flashes are recorded too. They show how the detector saturates with several photons.
    dark, light, flashes
        Traces of each kind, rounded up to whole batches.
    flash_delay
        Seconds between the two pulses of a flash; at 0 they coincide.
    attenuation
        In dB; by default, as it is. About one photon a trace is best.
    md
        Metadata for the run.

    Returns
    -------
    str
        The run's uid. `run_calibration` reads the result, and later runs use it.

    Raises
    ------
    TypeError
        If the devices are in the wrong order.
    ValueError
        If a number of traces is not positive, or the delay is outside the pulser's limits.

    Examples
    --------
    >>> RE(calibrate_detector(tes, attenuator, pulser, attenuation=20))  # doctest: +SKIP
    """
    check_roles(digitizer=digitizer, attenuator=attenuator, **optional_pulser(pulser))
    shutter = attenuator.shutter_open
    devices = [digitizer, attenuator] + ([pulser] if pulser else [])
    wanted = {"dark": dark, "light": light} | ({"flashes": flashes} if pulser else {})
    batches = {kind: batches_for(digitizer, traces) for kind, traces in wanted.items()}
    keys = {"shutter_key": shutter.name}
    if pulser:
        pulser.check_value(flash_delay)
        keys["pulsed_key"] = pulser.enabled.name

    def steps() -> MsgGenerator[None]:
        yield from bps.mv(shutter, False)
        yield from move_attenuator(attenuator, attenuation)
        if pulser:
            yield from bps.mv(pulser.enabled, False, pulser, flash_delay)
        yield from take_batches(devices, batches["dark"], "dark")
        yield from bps.mv(shutter, True)
        yield from take_batches(devices, batches["light"], "light")
        if pulser:
            yield from bps.mv(pulser.enabled, True)
            yield from take_batches(devices, batches["flashes"], "flashes")
            yield from end_flashes(attenuator, pulser)

    start = start_document(
        "calibrate_detector",
        wanted | {"flash_delay": flash_delay, "attenuation": attenuation},
        [digitizer],
        {"experiment": "calibration", **keys},
        num_points=sum(batches.values()),
    )
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))


def calibrate_flashes(
    digitizer: Digitizer,
    attenuator: Attenuator,
    pulser: PulseGenerator | None = None,
    *,
    attenuations: Sequence[float] | None = None,
    traces: int = 4000,
    dark: int = 1000,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Calibrate for pulsed light: record darkness, and then flashes of several brightnesses.

    The attenuator is left at the dimmest step.

    Parameters
    ----------
    digitizer, attenuator
        The bench.
    pulser
        If given, it is switched on, with no delay between its two pulses. Leave it out for a laser that
        runs by itself.
    attenuations
        The steps, in dB. The dimmest should give about one photon a flash, and the brightest as many as
        you will want to count. By default the plan starts from the present attenuation, and also records
        4, 9 and 17 times as much light, as far as the attenuator's limits allow.
    traces, dark
        Traces at each step, and with the shutter closed. Both are rounded up to whole batches.
    md
        Metadata for the run.

    Returns
    -------
    str
        The run's uid. `run_calibration` reads the result, and later pulsed runs use it.

    Raises
    ------
    TypeError
        If the devices are in the wrong order.
    ValueError
        If a number of traces is not positive, or an attenuation is outside the attenuator's limits.

    Examples
    --------
    >>> RE(calibrate_flashes(tes, attenuator, attenuations=[20, 14, 10]))  # doctest: +SKIP
    """
    check_roles(digitizer=digitizer, attenuator=attenuator, **optional_pulser(pulser))
    devices = [digitizer, attenuator] + ([pulser] if pulser else [])
    dark_batches, batches = batches_for(digitizer, dark), batches_for(digitizer, traces)
    if attenuations is None:
        present, (least, _) = attenuator.position, attenuator.limits
        attenuations = [max(round(present + step, 2), least) for step in BRIGHTER_STEPS]
    dim_to_bright = sorted({float(attenuation) for attenuation in attenuations}, reverse=True)
    if not dim_to_bright:
        raise ValueError("a calibration needs at least one attenuation")
    for attenuation in dim_to_bright:
        attenuator.check_value(attenuation)

    def steps() -> MsgGenerator[None]:
        yield from bps.mv(attenuator.shutter_open, False)
        yield from start_flashes(pulser)
        yield from take_batches(devices, dark_batches, "dark")
        for attenuation in dim_to_bright:
            yield from bps.mv(attenuator, attenuation)
            yield from bps.mv(attenuator.shutter_open, True)
            yield from take_batches(devices, batches, f"{attenuation:g} dB")
        yield from end_flashes(attenuator, pulser)
        yield from bps.mv(attenuator, dim_to_bright[0])

    keys = {"shutter_key": attenuator.shutter_open.name, "attenuation_key": attenuator.attenuation.name}
    start = start_document(
        "calibrate_flashes",
        {"attenuations": dim_to_bright, "traces": traces, "dark": dark},
        [digitizer],
        {"experiment": "calibration", "method": "flashes", **keys},
        num_points=dark_batches + batches * len(dim_to_bright),
    )
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))
