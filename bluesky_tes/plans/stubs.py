"""The steps that our plans share."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import MsgGenerator, RunEngineControlException, root_ancestor, separate_devices, single_gen
from tqdm import tqdm

from .roles import Attenuator, Digitizer, PulseGenerator, check_roles


def with_light(plan: MsgGenerator[Any], attenuator: Attenuator) -> MsgGenerator[Any]:
    """Open the shutter for any plan, such as one of Bluesky's scans, and close it however the plan ends.

    Parameters
    ----------
    plan
        The plan, such as ``scan([tes], motor, -1, 1, 11)``.
    attenuator
        Its attenuation is not changed.

    Returns
    -------
    object
        What `plan` returns.

    Raises
    ------
    TypeError
        If `attenuator` has no shutter.

    Examples
    --------
    >>> RE(with_light(scan([tes], motor, -1, 1, 11), attenuator))  # doctest: +SKIP
    """
    check_roles(attenuator=attenuator)
    shutter = attenuator.shutter_open

    def lit() -> MsgGenerator[Any]:
        yield from bps.mv(shutter, True)
        return (yield from plan)

    return (yield from _finally(lit(), [partial(bps.mv, shutter, False)]))


def run_then_darken(
    steps: MsgGenerator[None], devices: Sequence[Any], attenuator: Attenuator, md: dict[str, Any]
) -> MsgGenerator[str]:
    """Make a run of `steps`, and close the shutter before the stop document."""
    roots = separate_devices(map(root_ancestor, devices))
    darken = partial(bps.mv, attenuator.shutter_open, False)

    # `RE.halt` runs no clean-up plan, but it does unstage, and that also closes the shutter.
    def staged_run() -> MsgGenerator[str]:
        yield from bps.stage_all(*roots)
        return (yield from bpp.run_wrapper(_finally(steps, [darken]), md=md))

    return (yield from _finally(staged_run(), [partial(bps.unstage_all, root) for root in reversed(roots)]))


def _finally(plan: MsgGenerator[Any], clean_ups: Sequence[Callable[[], Any]]) -> MsgGenerator[Any]:
    """Try every clean-up however the plan ends. The first failure is raised, with later ones as its notes."""
    failures: list[Exception] = []

    def attempt(part: MsgGenerator[Any]) -> MsgGenerator[Any]:
        try:
            return (yield from part)
        except RunEngineControlException:
            raise
        except Exception as error:
            failures.append(error)

    def clean_up() -> MsgGenerator[None]:
        for part in clean_ups:
            yield from attempt(part())
        for later in failures[1:]:
            failures[0].add_note(f"Then, in cleaning up: {later}")
        if failures:
            raise failures[0]

    return (yield from bpp.finalize_wrapper(attempt(plan), clean_up))


def take_batch(devices: Sequence[Any]) -> MsgGenerator[None]:
    """Trigger and read. After a pause, the batch is taken again only if it had not been saved."""

    def save_for_good(msg: Msg) -> tuple[MsgGenerator[Any] | None, None]:
        return bpp.rewindable_wrapper(single_gen(msg), False) if msg.command == "save" else None, None

    yield from bps.checkpoint()
    yield from bpp.plan_mutator(bps.trigger_and_read(devices), save_for_good)


def take_batches(
    devices: Sequence[Any], batches: int, label: str, done: int = 0, until: Callable[[], bool] = bool
) -> MsgGenerator[None]:
    """Take batches until there are `batches` or `until` returns true. A terminal shows a progress bar."""
    with tqdm(desc=label, total=batches, initial=done, unit="batch", leave=False, disable=None) as bar:
        for _ in range(done, batches):
            if until():
                return
            yield from take_batch(devices)
            bar.update()


def batches_for(digitizer: Digitizer, traces: float) -> int:
    """Return the fewest batches that hold this many traces."""
    if not 0 < traces < math.inf:
        raise ValueError(f"the number of traces must be positive, not {traces}")
    return math.ceil(round(traces / digitizer.traces_per_batch.get(), 9))


def move_attenuator(attenuator: Attenuator, attenuation: float | None) -> MsgGenerator[None]:
    """Move to the attenuation, if one is given."""
    if attenuation is not None:
        yield from bps.mv(attenuator, attenuation)


def start_flashes(pulser: PulseGenerator | None) -> MsgGenerator[None]:
    """Switch the pulser on, if there is one. With no delay, its two pulses make one flash."""
    if pulser:
        yield from bps.mv(pulser, 0.0)
        yield from bps.mv(pulser.enabled, True)


def end_flashes(attenuator: Attenuator, pulser: PulseGenerator | None) -> MsgGenerator[None]:
    """Close the shutter, and then put the pulser back to continuous light. This is not for a failed plan."""
    yield from bps.mv(attenuator.shutter_open, False)
    if pulser:
        yield from bps.mv(pulser.enabled, False)


def start_document(
    plan_name: str, plan_args: dict[str, Any], detectors: Sequence[Any], analysis: dict[str, Any], **more: Any
) -> dict[str, Any]:
    """Return a run's metadata. `analysis` tells the analyzer what kind of experiment it is."""
    return {
        "plan_name": plan_name,
        "plan_args": plan_args,
        "detectors": [detector.name for detector in detectors],
        "hints": {"dimensions": [(["time"], "primary")]},
        "bluesky_tes": analysis,
    } | more
