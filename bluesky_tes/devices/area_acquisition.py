"""Starting and stopping an areaDetector, and waiting for its arrays."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from .area_arrays import WaitUntil
from .channel_access import Pvs, becomes_true

BUSY_STATES = ("Acquire", "Readout", "Correct", "Saving", "Aborting")
FAILED_STATES = ("Aborted", "Error", "Disconnected")
# All in seconds. They are generous for an IOC on a local network, and short for a user.
UPDATE_SPREAD = 0.5  # The longest time between updates of PVs that change together.
TIME_TO_FINISH = 0.5  # What an acquisition gets to end by itself before we stop it.
PROMPT_ABORT = 2.0  # An abort sooner than this after our own stop and restart is an echo of that stop.
PLUGIN_LAG = 0.05  # From a driver's last array to the plugin's.


class Stopped(RuntimeError):
    """The IOC ended an acquisition without an array."""


class Acquisition(ABC):
    """What both ways of taking arrays share."""

    def __init__(self, pvs: Pvs, wait_until: WaitUntil) -> None:
        self._pvs, self._wait_until = pvs, wait_until
        self._is_at_rest = False
        self._armed_at = 0.0
        self._acquired = self._published = 0  # The counters before the awaited array.
        self._state_stamp: float | None = None  # Of the state before arming, which may be an old Aborted.
        self._stopped_at: float | None = None

    @abstractmethod
    def new_array(self) -> AbstractContextManager[None]:
        """Wait until the plugin has a new array. Read it inside this context."""

    @abstractmethod
    def stop(self) -> None:
        """End the acquisition, if one is running."""

    @abstractmethod
    def end_batch(self) -> None:
        """Make no more arrays, because a batch is complete."""

    def _read_state(self) -> str:
        return self._pvs.get_text("state") if "state" in self._pvs else ""

    def wait_for_rest(self) -> None:
        """After a stop, let an array that is on its way arrive. Otherwise it would be taken for the next."""

        def is_at_rest() -> bool:
            if self._read_state() in BUSY_STATES:
                return False
            published = self._pvs.get("published")
            time.sleep(PLUGIN_LAG)
            return self._pvs.get("published") == published

        if not self._is_at_rest:
            self._wait_until(is_at_rest, "the IOC to stop acquiring; restart it if it does not")
            self._is_at_rest = True

    def _arm(self) -> None:
        pvs = self._pvs
        self._acquired, self._published = pvs.get("acquired"), pvs.get("published")
        self._state_stamp = pvs.timestamp("state") if self._read_state() else None
        self._armed_at, self._stopped_at = time.monotonic(), None
        pvs.put("acquire", 1, wait=False)

    def _check_still_running(self) -> None:
        pvs, state = self._pvs, self._read_state()
        has_failed = state in FAILED_STATES and pvs.timestamp("state") != self._state_stamp
        if not has_failed and (state in BUSY_STATES or pvs.get("acquire")):
            self._stopped_at = None
        elif self._stopped_at is None:
            self._stopped_at = time.monotonic()
        elif time.monotonic() > self._stopped_at + UPDATE_SPREAD:
            if state in ("Error", "Disconnected"):
                raise RuntimeError(f"{pvs.name('state')} reports an error: {state}")
            sign = f"{pvs.name('state')} is {state}" if state else f"{pvs.name('acquire')} is 0"
            raise Stopped(f"the acquisition was stopped at the IOC before an array came: {sign}")


class SingleArrays(Acquisition):
    """A driver with the image mode Single. Each array is started on its own, and none may be lost."""

    _was_stopped = False  # By us, since the latest array.

    def stop(self) -> None:
        self._is_at_rest = False
        # A stop that arrives just as an exposure ends can block simDetector until it is restarted.
        if not becomes_true(lambda: not self._pvs.get("acquire"), TIME_TO_FINISH):
            self._was_stopped = True
            self._pvs.put("acquire", 0, wait=False)

    def end_batch(self) -> None:
        pass  # The IOC stops after each array.

    @contextmanager
    def new_array(self) -> Iterator[None]:
        pvs = self._pvs
        self.wait_for_rest()
        dropped = pvs.get("dropped")
        self._expose()

        def is_published() -> bool:
            if pvs.get("dropped") > dropped:
                raise RuntimeError(f"an array was dropped on its way to {pvs.name('data')}")
            return pvs.get("published") != self._published and not pvs.get("acquire")

        self._wait_until(is_published, f"a new array; {pvs.name('data')} is stale")
        yield
        if pvs.get("acquired") != self._acquired + 1:
            raise RuntimeError(f"{pvs.name('acquired')} counted arrays that we did not ask for")

    def _expose(self) -> None:
        was_stopped, self._was_stopped = self._was_stopped, False
        try:
            self._arm_and_wait()
        except Stopped:
            if not was_stopped or (self._stopped_at or 0) > self._armed_at + PROMPT_ABORT:
                raise
            # Our stop came too late for the acquisition that it was meant for, and has ended this one.
            self._pvs.put("acquire", 0)
            try:
                self._arm_and_wait()
            except Stopped as error:
                raise Stopped(f"{error}. It aborts every acquisition since the pause; restart it") from None

    def _arm_and_wait(self) -> None:
        def is_acquired() -> bool:
            if self._pvs.get("acquired") != self._acquired:
                return True
            self._check_still_running()
            return False

        self._arm()
        self._wait_until(is_acquired, "a trigger")


class FreeRunning(Acquisition):
    """A driver without image modes, such as ADCSimDetector. It makes arrays until it is stopped.

    Arrays that come faster than they can be read are skipped.
    """

    _is_running = False
    _arrays_read = 0  # Since arming.

    def stop(self) -> None:
        self._is_running = self._is_at_rest = False
        self._pvs.put("acquire", 0, wait=False)

    def end_batch(self) -> None:
        self.stop()

    @contextmanager
    def new_array(self) -> Iterator[None]:
        pvs = self._pvs
        if not self._is_running:
            if "time_points" in pvs and "acquire_time" in pvs and (seconds := pvs.get("acquire_time")) > 0:
                raise ValueError(
                    f"{pvs.name('acquire_time')} is {seconds:g} s, after which the IOC fills its array with "
                    "zeros. Set it to 0"
                )
            self.wait_for_rest()
            self._arm()
        self._wait_until(self._has_new_array, "a trigger")
        self._published, self._stopped_at = pvs.get("published"), None
        self._arrays_read += 1
        yield

    def _arm(self) -> None:
        self._is_running, self._arrays_read = True, 0
        super()._arm()

    def _has_new_array(self) -> bool:
        pvs = self._pvs
        made = pvs.get("acquired") - self._acquired
        if made and pvs.get("published") != self._published:
            return True
        is_on = pvs.get("acquire")
        if made == self._arrays_read == 1 and not is_on:  # Some drivers stop after each array.
            self._arm()
        elif (
            not made and is_on and "time_points" in pvs and time.monotonic() > self._armed_at + UPDATE_SPREAD
        ):
            # ADCSimDetector misses a start that comes within one array's duration of a stop.
            pvs.put("acquire", 0)
            self._arm()
        else:
            self._check_still_running()
        return False
