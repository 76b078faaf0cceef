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

from .roles import Attenuator, Digitizer


def run_then_darken(
    steps: MsgGenerator[None], devices: Sequence[Any], attenuator: Attenuator, md: dict[str, Any]
) -> MsgGenerator[str]:
    """Make a run of `steps`, and close the shutter before the run's end is announced."""
    roots = separate_devices(map(root_ancestor, devices))
    darken = partial(bps.mv, attenuator.shutter_open, False)

    # Staging covers `RE.halt`, which runs no clean-up plan but does unstage.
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
    """Trigger and read. A pause retakes the batch if it has not been saved, and only then."""

    def save_for_good(msg: Msg) -> tuple[MsgGenerator[Any] | None, None]:
        return bpp.rewindable_wrapper(single_gen(msg), False) if msg.command == "save" else None, None

    yield from bps.checkpoint()
    yield from bpp.plan_mutator(bps.trigger_and_read(devices), save_for_good)


def take_batches(devices: Sequence[Any], batches: int, label: str, done: int = 0) -> MsgGenerator[None]:
    """Take batches until there are `batches`, with a progress bar if there is a terminal."""
    with tqdm(desc=label, total=batches, initial=done, unit="batch", leave=False, disable=None) as bar:
        for _ in range(done, batches):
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
