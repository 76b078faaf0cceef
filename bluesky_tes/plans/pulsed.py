"""The experiments with pulsed light."""

from collections.abc import Sequence
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.protocols import Readable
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


def acquire_pulsed(
    digitizer: Digitizer,
    attenuator: Attenuator,
    pulser: PulseGenerator | None = None,
    *,
    traces: int,
    attenuation: float | None = None,
    detectors: Sequence[Readable] = (),
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Record flashes, and measure their photon-number distribution P(n).

    Run `calibrate_flashes` first. With a calibration for continuous light only, the photons are fitted one
    by one and then counted in gates, which is right only for dim flashes.

    Parameters
    ----------
    digitizer, attenuator
        The bench.
    pulser
        If given, it is switched on, with no delay between its two pulses. Leave it out for a laser that
        runs by itself.
    traces
        The number of traces, rounded up to whole batches. A trace may hold one flash or many.
    attenuation
        In dB; by default, as it is.
    detectors
        Other devices to read with each batch.
    md
        Metadata for the run.

    Returns
    -------
    str
        The run's uid. `run_pulsed` reads P(n), the mean, the Fano factor, g2(0) and g3(0).

    Raises
    ------
    TypeError
        If the devices are in the wrong order.
    ValueError
        If `traces` is not positive.

    Examples
    --------
    >>> RE(acquire_pulsed(tes, attenuator, traces=10_000, attenuation=15))  # doctest: +SKIP
    """
    check_roles(digitizer=digitizer, attenuator=attenuator, **optional_pulser(pulser))
    devices = [digitizer, *detectors, attenuator] + ([pulser] if pulser else [])
    batches = batches_for(digitizer, traces)

    def steps() -> MsgGenerator[None]:
        yield from move_attenuator(attenuator, attenuation)
        yield from start_flashes(pulser)
        yield from bps.mv(attenuator.shutter_open, True)
        yield from take_batches(devices, batches, "flashes")
        yield from end_flashes(attenuator, pulser)

    start = start_document(
        "acquire_pulsed",
        {"traces": traces, "attenuation": attenuation},
        [digitizer, *detectors],
        {"experiment": "pulsed"},
        num_points=batches,
    )
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))


def scan_delay(
    digitizer: Digitizer,
    attenuator: Attenuator,
    pulser: PulseGenerator,
    delays: Sequence[float] = (92e-9, 170e-9, 239e-9, 493e-9, 950e-9),
    *,
    traces: int = 2000,
    attenuation: float | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Record pairs of flashes at several delays, to measure how well their separation is fitted.

    Parameters
    ----------
    digitizer, attenuator, pulser
        The bench.
    delays
        Seconds between the two flashes; by default, the paper's.
    traces
        Traces at each delay, rounded up to whole batches.
    attenuation
        In dB; by default, as it is. About one photon a flash is best.
    md
        Metadata for the run.

    Returns
    -------
    str
        The run's uid. `run_separations` reads the result.

    Raises
    ------
    TypeError
        If the devices are in the wrong order.
    ValueError
        If there is no delay, a delay is outside the pulser's limits, or `traces` is not positive.

    Examples
    --------
    >>> RE(scan_delay(tes, attenuator, pulser, [170e-9, 493e-9], traces=1000))  # doctest: +SKIP
    """
    check_roles(digitizer=digitizer, attenuator=attenuator, pulser=pulser)
    devices = [digitizer, attenuator, pulser]
    batches = batches_for(digitizer, traces)
    delays = [float(delay) for delay in delays]
    if not delays:
        raise ValueError("a delay scan needs at least one delay")
    for delay in delays:
        pulser.check_value(delay)

    def steps() -> MsgGenerator[None]:
        yield from move_attenuator(attenuator, attenuation)
        yield from bps.mv(pulser.enabled, True)
        yield from bps.mv(attenuator.shutter_open, True)
        for delay in delays:
            yield from bps.mv(pulser, delay)
            yield from take_batches(devices, batches, f"{delay * 1e9:g} ns")
        yield from end_flashes(attenuator, pulser)

    start = start_document(
        "scan_delay",
        {"delays": delays, "traces": traces, "attenuation": attenuation},
        [digitizer],
        {"experiment": "pairs", "delay_key": pulser.delay.name},
        motors=[pulser.name],
        num_points=batches * len(delays),
        hints={"dimensions": [([pulser.delay.name], "primary")]},
    )
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))
