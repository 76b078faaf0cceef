"""What all our devices share: one worker thread, bounded waits, and errors that name the device."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from ophyd import Device, Signal
from ophyd.status import StatusBase

POLL_INTERVAL = 0.002


class DeviceError(RuntimeError):
    """An instrument failed or refused. The message names the device and the cause."""


class Interrupted(Exception):
    """Raised inside a wait to abandon work that a pause or an abort has made pointless."""


class Task(StatusBase):
    """The status of work in an instrument's thread. A failed one prints as its cause."""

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
    """A device whose driver is a few blocking methods, which are never called at the same time.

    Parameters
    ----------
    timeout
        Seconds that `wait_until` waits.
    """

    def __init__(self, prefix: str = "", *, name: str, timeout: float = 30.0, **kwargs: Any) -> None:
        self.timeout = timeout
        self._lock = threading.RLock()
        self._interrupt = threading.Event()
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=name)
        super().__init__(prefix, name=name, **kwargs)

    def wait_until(self, condition: Callable[[], object], awaited: str) -> None:
        """Poll `condition` for a driver, giving up at the timeout, a pause or an abort."""
        deadline = time.monotonic() + self.timeout
        while not condition():
            if self._interrupt.wait(POLL_INTERVAL):
                raise Interrupted
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {self.timeout:g} s in vain for {awaited}")

    @contextmanager
    def _talking(self) -> Iterator[None]:
        """Have the hardware to oneself, and put the device's name on whatever goes wrong."""
        with self._lock:
            try:
                yield
            except (DeviceError, Interrupted):
                raise
            except Exception as error:
                raise DeviceError(f"{self.name}: {str(error) or type(error).__name__}") from error

    def _start(self, work: Callable[[], None]) -> Task:
        """Queue work for the instrument's thread."""
        return Task(self.name, self._worker.submit(self._talking()(work)))

    def _abandon_work(self) -> None:
        """Interrupt what the thread is waiting for, and return once it is idle."""
        self._interrupt.set()
        self._worker.submit(self._interrupt.clear).result()


class Setting(Signal):
    """A component of an `Instrument` that is always read from the hardware.

    Parameters
    ----------
    read, write
        The names of the instrument's methods that do so. A move is done when `write` returns.
    description
        More for the data key, such as ``units`` and ``precision``.
    """

    def __init__(
        self, *, read: str, write: str | None = None, description: dict[str, Any] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._reader, self._writer, self._description = read, write, description or {}

    def get(self, **kwargs: Any) -> Any:
        with self.parent._talking():
            value = getattr(self.parent, self._reader)()
        super().put(value, force=True)  # Stamps the time and tells subscribers.
        return value

    def set(self, value: Any, **kwargs: Any) -> Task:
        if self._writer is None:
            raise DeviceError(f"{self.name} can only be read")
        write = getattr(self.parent, self._writer)
        return self.parent._start(lambda: write(value))

    def put(self, value: Any, **kwargs: Any) -> None:
        self.set(value).wait()

    def describe(self) -> dict[str, Any]:
        source = {"source": f"{type(self.parent).__name__}:{self.attr_name}"}
        return {self.name: super().describe()[self.name] | source | self._description}
