"""The safety rules of every device that can put light on the detector.

After a stop, a pause, an abort, a failure or a request for darkness, no earlier request switches light on.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from .instrument import Instrument, Interrupted
from .setting import Setting


class Plan:
    """The plan that is calling a device, if there is one.

    On an abort, the RunEngine runs the plan's clean-up before it stops any device, and that is too late for
    us. But it runs each plan in one asyncio task, which it cancels at once on a pause or an abort.
    """

    def __init__(self, task: asyncio.Task[Any] | None = None) -> None:
        try:
            self.task = task or asyncio.current_task()
        except RuntimeError:  # This thread has no event loop.
            self.task = None
        self._cancellations = self.task.cancelling() if self.task else 0

    @property
    def was_interrupted(self) -> bool:
        """Whether the plan was paused, suspended or aborted since this object was made."""
        return self.task is not None and self.task.cancelling() > self._cancellations

    def is_same(self, other: "Plan | None") -> bool:
        return other is not None and self.task is not None and self.task is other.task


@dataclass(eq=False)
class Request:
    """One call of `set`, from then until its work is done."""

    plan: Plan = field(default_factory=Plan)
    may_light: bool = True
    failure: str | None = None  # What to report if it is cut short. After a pause, that is no failure.


class LightSetting(Setting):
    """A setting of a `LightControl`. The RunEngine stops only what it has set, so this passes that on."""

    def stop(self, *, success: bool = False) -> None:
        """Stop the device."""
        self.parent.stop(success=success)

    def pause(self) -> None:
        """Pause the device."""
        self.parent.pause()

    def resume(self) -> None:
        """Resume the device."""
        self.parent.resume()

    def _work_to_set(self, value: Any) -> Callable[[], None]:
        work = super()._work_to_set(value)
        if self._writer == "_switch_light" and not value:
            self.parent._forbid_light()
        return self.parent._as_request(work)


class LightControl(Instrument, ABC):
    """A device with a position, and a switch for the light."""

    _stays_dark: ClassVar[str]  # How an error says that the light was not switched on.

    def __init__(self, prefix: str = "", *, name: str, **kwargs: Any) -> None:
        self._pending_requests: set[Request] = set()
        self._current_request = Request()  # The one that is being worked on.
        self._failed_request: Request | None = None  # The latest one, if it failed.
        self._left_dark: Plan | None = None  # A plan whose move was cut short before the light was back on.
        self._resumed: Plan | None = None  # That plan, once the user has resumed it.
        super().__init__(prefix, name=name, **kwargs)

    @abstractmethod
    def _go_to_position(self, position: float) -> None:
        """Go to a position and check it. This may switch the light off."""

    @abstractmethod
    def _read_light(self) -> bool:
        """Return whether the switch lets light through."""

    @abstractmethod
    def _light_on(self) -> None:
        """Switch on and check it. Call `_confirm_light` just before each command that gives light."""

    @abstractmethod
    def _light_off(self) -> None:
        """Switch off and check it."""

    def _refuse_bad_settings(self) -> None:
        """Raise if the instrument has a setting that makes its readings wrong."""

    def read(self) -> dict[str, Any]:
        """Read the position and the state of the light.

        Returns
        -------
        dict
            The readings, as Bluesky stores them.

        Raises
        ------
        DeviceError
            If the instrument does not answer, or has a setting that makes the readings wrong.
        """
        with self._talking():
            self._refuse_bad_settings()
            return super().read()

    def stop(self, *, success: bool = False) -> None:
        """Stop moving, and switch no light on.

        Parameters
        ----------
        success
            If false, also switch the light off, and let an unfinished move fail. The RunEngine passes true,
            at a pause and at the end of each plan.

        Raises
        ------
        DeviceError
            If the light may still be on.
        """
        super().stop(success=success)
        if success:
            self._abandon_work()
        else:
            self._go_dark("was stopped before it had finished")

    def pause(self) -> None:
        """Stop moving, and switch no light on."""
        self._abandon_work()

    def resume(self) -> None:
        """Let the move that the RunEngine now repeats end with the light on, if it began so."""
        if self._left_dark and self._left_dark.task:
            self._resumed = Plan(self._left_dark.task)

    def unstage(self) -> list[object]:
        """Stop moving, and switch the light off.

        Returns
        -------
        list
            The unstaged devices.

        Raises
        ------
        DeviceError
            If the light may still be on.
        """
        unstaged = super().unstage()
        self._go_dark()
        return unstaged

    def _go_dark(self, failure: str | None = None) -> None:
        def work() -> None:
            self._darken()
            self._announce_changes()

        self._forbid_light(failure)
        self._abandon_work()
        self._start_and_wait(work)

    def _forbid_light(self, failure: str | None = None) -> None:
        """Keep all requests made so far from switching the light on."""
        for request in list(self._pending_requests):
            request.may_light, request.failure = False, request.failure or failure
        self._left_dark = self._resumed = None

    def _as_request(self, work: Callable[[], None]) -> Callable[[], None]:
        request = Request()
        self._pending_requests.add(request)

        def guarded() -> None:
            outer, self._current_request = self._current_request, request
            try:
                work()
                self._failed_request = None
            except Interrupted:
                if request.failure:
                    raise RuntimeError(request.failure) from None
                raise
            except Exception as error:
                request.failure = f"{self._stays_dark}, because the request before failed: {error}"
                self._forbid_light(request.failure)
                self._failed_request = request
                raise
            finally:
                self._current_request = outer
                self._pending_requests.discard(request)

        return guarded

    def _is_interrupted(self) -> bool:
        return super()._is_interrupted() or self._current_request.plan.was_interrupted

    def _confirm_light(self) -> None:
        """Raise unless the present request may still switch light on."""
        request, failed = self._current_request, self._failed_request
        if failed and request.plan.is_same(failed.plan):  # The plan may not have heard of the failure yet.
            request.may_light, request.failure, self._failed_request = False, failed.failure, None
        if not request.may_light or self._is_interrupted():
            raise Interrupted

    def _move(self, position: float) -> None:
        request, resumed = self._current_request, self._resumed
        is_repeat = resumed is not None and request.plan.is_same(resumed) and not resumed.was_interrupted
        wants_light = self._read_light() or is_repeat
        try:
            self._go_to_position(position)
            self._failed_request = None
            if wants_light and not self._read_light():
                self._announce_changes()  # A subscriber may want the light to stay off at this position.
                self._switch_light(True)
        except Interrupted:
            if wants_light and request.may_light:
                self._left_dark = request.plan
            raise

    def _switch_light(self, is_on: bool) -> None:
        if is_on not in (True, False):  # Text such as "closed" would count as true.
            raise ValueError(f"the light is switched with True or False, not {is_on!r}")
        if not is_on:
            self._darken()
            return
        try:
            self._light_on()
            self._confirm_light()  # A stop may have come while the command was on its way.
        except Exception as error:
            self._darken(after=error)
            raise
        self._left_dark = self._resumed = None

    def _darken(self, after: Exception | None = None) -> None:
        try:
            with self._uninterrupted():
                self._light_off()
        except Exception as error:
            earlier = f"{after}. Then " if str(after or "") and str(error) not in str(after) else ""
            raise RuntimeError(f"{earlier}the light may still be on: {error}") from error
