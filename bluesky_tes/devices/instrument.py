"""What all our devices share: one worker thread, waits with a time limit, and errors that name the device."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ophyd import Device
from ophyd.status import StatusBase

if TYPE_CHECKING:
    from .setting import Setting

# Seconds between polls. The interval grows with the time waited, so a long wait does not flood the network.
SHORTEST_POLL, LONGEST_POLL = 0.002, 0.05


class DeviceError(RuntimeError):
    """An instrument failed, or refused a request. The message names the device and the cause."""


class Interrupted(Exception):
    """Raised inside a driver to end its work after a stop, a pause or an abort."""


class Task(StatusBase):
    """The status of work in an instrument's thread. If the work failed, it prints as the cause."""

    def __init__(self, name: str, future: Future[None]) -> None:
        self.name = name
        super().__init__()
        future.add_done_callback(self._finish)

    def __repr__(self) -> str:
        # The RunEngine takes this text for its exception and for the stop document.
        return str(self.exception()) if self.done and not self.success else f"Task({self.name})"

    __str__ = __repr__

    def _finish(self, future: Future[None]) -> None:
        error = future.exception()
        if error is None or isinstance(error, Interrupted):
            self.set_finished()
        else:
            self.set_exception(error)


class Instrument(Device):
    """A device whose driver is a few blocking methods. No two of them run at the same time.

    Parameters
    ----------
    prefix
        The EPICS prefix, if there is one.
    name
        The name in a run.
    timeout
        The longest wait for the hardware, in seconds.
    **kwargs
        The keywords of `ophyd.Device`.
    """

    def __init__(self, prefix: str = "", *, name: str, timeout: float = 30.0, **kwargs: Any) -> None:
        self.timeout = timeout
        self._lock = threading.RLock()
        self._lock_holder: int | None = None
        self._interrupt = threading.Event()
        self._must_finish = False
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=name)
        self._watched_settings: set[Setting] = set()
        super().__init__(prefix, name=name, **kwargs)

    def wait_until(self, condition: Callable[[], object], awaited: str) -> None:
        """Poll a condition, for use in a driver. A pause or an abort ends the driver's work here.

        Parameters
        ----------
        condition
            Returns true when the wait is over.
        awaited
            What the driver waits for, such as ``"a trigger"``, for the error message.

        Raises
        ------
        TimeoutError
            After `timeout` seconds.
        """
        start, timeout = time.monotonic(), self.timeout
        while not condition():
            self._raise_if_interrupted()
            waited = time.monotonic() - start
            if waited > timeout:
                raise TimeoutError(f"waited {timeout:g} s in vain for {awaited}")
            time.sleep(min(max(waited / 10, SHORTEST_POLL), LONGEST_POLL))

    def _is_interrupted(self) -> bool:
        return self._interrupt.is_set()

    def _raise_if_interrupted(self) -> None:
        if not self._must_finish and self._is_interrupted():
            raise Interrupted

    @contextmanager
    def _uninterrupted(self) -> Iterator[None]:
        """Finish work that makes the bench safe, even after a stop."""
        before, self._must_finish = self._must_finish, True
        try:
            yield
        finally:
            self._must_finish = before

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Keep other threads away from the hardware, and put the device's name on any error."""
        with self._lock:
            before, self._lock_holder = self._lock_holder, threading.get_ident()
            try:
                yield
            except (DeviceError, Interrupted):
                raise
            except Exception as error:
                raise DeviceError(f"{self.name}: {str(error) or type(error).__name__}") from error
            finally:
                self._lock_holder = before

    @property
    def _is_talking_here(self) -> bool:
        """Whether this thread holds the lock, as a subscriber's callback may. It cannot wait for work."""
        return self._lock_holder == threading.get_ident()

    def _start(self, work: Callable[[], None]) -> Task:
        """Queue work for the instrument's thread."""
        return Task(self.name, self._worker.submit(self._talking()(work)))

    def _start_and_wait(self, work: Callable[[], None]) -> None:
        """Do work after all that is queued, and return when it is done."""
        if self._is_talking_here:
            self._talking()(work)()
        else:
            self._start(work).wait()

    def _abandon_work(self) -> None:
        """Interrupt the queued work, and return when the thread is idle."""
        self._interrupt.set()
        idle = self._worker.submit(self._interrupt.clear)
        if not self._is_talking_here:
            idle.result()

    def _announce_changes(self, written: "Setting | None" = None) -> None:
        """Tell subscribers of the settings that have changed, and of one that was just written."""
        for setting in list(self._watched_settings):
            setting._announce(even_if_unchanged=setting is written)
