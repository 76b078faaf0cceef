"""The paper's three experiments.

The queueserver reads these signatures: they need literal defaults and real annotations.
The analyzer reads the ``bluesky_tes`` entry of each start document.
"""

import math
from collections.abc import Sequence
from typing import Any

from bluesky import plan_stubs as bps
from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from .roles import Attenuator, Digitizer, PulseGenerator, check_roles
from .stubs import batches_for, move_attenuator, run_then_darken, take_batch, take_batches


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
    """Record darkness, continuous light and flashes, from which the analyzer calibrates.

    Parameters
    ----------
    digitizer, attenuator
        The bench.
    pulser
        If given, flashes are recorded too. Their several photons at once show the detector's compression.
    dark, light, flashes
        Traces of each kind, rounded up to whole batches.
    flash_delay
        Seconds between the two pulses of a flash; at 0 they coincide.
    attenuation
        In dB; by default, as it is. About one photon a trace is best.
    md
        Metadata for the run.
    """
    check_roles(digitizer=digitizer, attenuator=attenuator, **({"pulser": pulser} if pulser else {}))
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

    start = {
        "plan_name": "calibrate_detector",
        "plan_args": wanted | {"flash_delay": flash_delay, "attenuation": attenuation},
        "detectors": [digitizer.name],
        "num_points": sum(batches.values()),
        "hints": {"dimensions": [(["time"], "primary")]},
        "bluesky_tes": {"experiment": "calibration", **keys},
    }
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
    """Record pairs of flashes at each delay, from which the analyzer gets the error of their separation.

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

    start = {
        "plan_name": "scan_delay",
        "plan_args": {"delays": delays, "traces": traces, "attenuation": attenuation},
        "detectors": [digitizer.name],
        "motors": [pulser.name],
        "num_points": batches * len(delays),
        "hints": {"dimensions": [([pulser.delay.name], "primary")]},
        "bluesky_tes": {"experiment": "pairs", "delay_key": pulser.delay.name},
    }
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))


def acquire_cw(
    digitizer: Digitizer,
    attenuator: Attenuator,
    *,
    traces: int | None = None,
    live_time: float | None = None,
    attenuation: float | None = None,
    detectors: Sequence[Readable] = (),
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Record continuous light, from which the analyzer gets g2.

    Parameters
    ----------
    digitizer, attenuator
        The bench.
    traces, live_time
        Give one: the number of traces, or the seconds in all of them. Either is rounded up to whole batches.
        The analysis reports less live time, since it leaves out the traces' edges: about 5 % of 10 µs.
    attenuation
        In dB; by default, as it is.
    detectors
        Others to read with each batch, such as a second digitizer.
    md
        Metadata for the run.
    """
    check_roles(digitizer=digitizer, attenuator=attenuator)
    if (traces is None) == (live_time is None):
        raise ValueError("give either traces or live_time")
    if live_time is not None and not 0 < live_time < math.inf:
        raise ValueError(f"the live time must be positive, not {live_time}")
    devices = [digitizer, *detectors, attenuator]
    batches = None if traces is None else batches_for(digitizer, traces)

    def steps() -> MsgGenerator[None]:
        yield from move_attenuator(attenuator, attenuation)
        yield from bps.mv(attenuator.shutter_open, True)
        yield from take_batch(devices)
        first = digitizer.latest  # It tells how long a trace is; a dry run has none.
        total = batches_for(digitizer, live_time / first.duration) if live_time and first else batches or 1
        yield from take_batches(devices, total, "light", done=1)

    start = {
        "plan_name": "acquire_cw",
        "plan_args": {"traces": traces, "live_time": live_time, "attenuation": attenuation},
        "detectors": [detector.name for detector in (digitizer, *detectors)],
        **({"num_points": batches} if batches else {}),
        "hints": {"dimensions": [(["time"], "primary")]},
        "bluesky_tes": {"experiment": "cw"},
    }
    return (yield from run_then_darken(steps(), devices, attenuator, start | (md or {})))
