"""A signal whose value lives in an instrument."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import Signal
from ophyd.signal import UNSET_VALUE
from ophyd.utils.epics_pvs import data_shape, data_type

from .instrument import DeviceError, Interrupted, Task

WATCH_INTERVAL = 0.5  # Seconds between readings of a setting that has subscribers.


class Setting(Signal):
    """A component of a device that is always read from the hardware.

    It works with monitors and suspenders. Subscribers hear of each `set` at once. They hear of other changes,
    such as on the front panel, within half a second, or when the device has finished its present work.

    Parameters
    ----------
    read, write
        The names of the device's methods that read and write the value. A move is done when `write` returns.
    description
        More entries for the data key, such as ``units`` and ``precision``.
    **kwargs
        The keywords of `ophyd.Signal`.
    """

    def __init__(
        self, *, read: str, write: str | None = None, description: dict[str, Any] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**{"value": UNSET_VALUE} | kwargs)
        self._reader, self._writer, self._description = read, write, description or {}
        self._tokens: set[int] = set()
        self._unwatched = threading.Event()
        self._announced: Any = UNSET_VALUE
        self._readings = 0  # Taken for subscribers.
        self._is_unreadable = False

    def get(self, **kwargs: Any) -> Any:
        """Ask the instrument for the value.

        Parameters
        ----------
        **kwargs
            Ignored. Ophyd may pass some.

        Returns
        -------
        object
            The present value.

        Raises
        ------
        DeviceError
            If the instrument gives no valid answer.
        """
        with self.parent._talking():
            return getattr(self.parent, self._reader)()

    def read(self) -> dict[str, Any]:
        """Read the value for Bluesky.

        Returns
        -------
        dict
            The present value and its time, under the name of the signal.

        Raises
        ------
        DeviceError
            If the instrument gives no valid answer.
        """
        return {self.name: {"value": self.get(), "timestamp": time.time()}}

    def describe(self) -> dict[str, Any]:
        """Describe the value for Bluesky.

        Returns
        -------
        dict
            The data key, under the name of the signal.

        Raises
        ------
        DeviceError
            If the instrument gives no valid answer.
        """
        value = self.get()
        source = f"{type(self.parent).__name__}:{self.attr_name}"
        data_key = {"source": source, "dtype": data_type(value), "shape": list(data_shape(value))}
        return {self.name: data_key | self._description}

    def set(self, value: Any, **kwargs: Any) -> Task:
        """Start to write a value.

        Parameters
        ----------
        value
            The new value, in the unit of the setting.
        **kwargs
            Ignored. Ophyd may pass some.

        Returns
        -------
        ophyd.status.StatusBase
            Done when the hardware has the value.

        Raises
        ------
        DeviceError
            If the setting can only be read.
        """
        return self.parent._start(self._work_to_set(value))

    def put(self, value: Any, **kwargs: Any) -> None:
        """Write a value, and return when the hardware has it.

        Parameters
        ----------
        value
            The new value, in the unit of the setting.
        **kwargs
            Ignored. Ophyd may pass some.

        Raises
        ------
        DeviceError
            If the setting can only be read, or the instrument fails or refuses.
        """
        self.parent._start_and_wait(self._work_to_set(value))

    def subscribe(
        self, callback: Callable[..., None], event_type: str | None = None, run: bool = True
    ) -> int:
        """Have a function called with each new value.

        Parameters
        ----------
        callback
            Gets the keywords ``value``, ``old_value``, ``timestamp`` and others.
        event_type
            As in ophyd. The default is ``"value"``.
        run
            Whether to call it now, with the present value.

        Returns
        -------
        int
            The token for `unsubscribe`.
        """
        if event_type not in (None, self.SUB_VALUE):
            return super().subscribe(callback, event_type, run)
        self._announce()  # Ophyd gives a new subscriber the latest value that was announced.
        token = super().subscribe(callback, event_type, run and not self._is_unreadable)
        if not self._tokens:
            self.parent._watched_settings.add(self)
            self._unwatched = threading.Event()
            threading.Thread(target=self._watch, args=(self._unwatched,), name=self.name, daemon=True).start()
        self._tokens.add(token)
        return token

    def unsubscribe(self, cid: int) -> None:
        """Remove a subscriber.

        Parameters
        ----------
        cid
            The token from `subscribe`.
        """
        super().unsubscribe(cid)
        self._tokens.discard(cid)
        if not self._tokens:
            self._stop_watching()

    def unsubscribe_all(self) -> None:
        """Remove all subscribers."""
        super().unsubscribe_all()
        self._tokens.clear()
        self._stop_watching()

    def _work_to_set(self, value: Any) -> Callable[[], None]:
        if self._writer is None:
            raise DeviceError(f"{self.name} can only be read")
        write = getattr(self.parent, self._writer)

        def work() -> None:
            try:
                write(value)
            except Exception:
                self.parent._announce_changes()
                raise
            self.parent._announce_changes(written=self)

        return work

    def _watch(self, unwatched: threading.Event) -> None:
        while not unwatched.wait(WATCH_INTERVAL):
            self._announce()

    def _stop_watching(self) -> None:
        self._unwatched.set()
        self.parent._watched_settings.discard(self)

    def _announce(self, *, even_if_unchanged: bool = False) -> None:
        """Read the value and tell the subscribers. An error is logged, because no caller waits for it."""
        try:
            with self.parent._talking():
                value = self.get()
                self._readings = reading = self._readings + 1
        except (DeviceError, Interrupted) as error:
            if not self._is_unreadable:
                self.log.warning("Subscribers get no values from %s: %s", self.name, error)
            self._is_unreadable = True
            return
        self._is_unreadable = False
        is_latest = reading == self._readings
        if is_latest and (even_if_unchanged or not np.array_equal(value, self._announced)):
            self._announced = value
            super().put(value, force=True)
