"""An IOC's PVs, with every call bounded in time and every failure naming its PV."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import ophyd

LONGEST_CONNECTION = 10.0  # Seconds; an IOC that is there answers sooner.
LONGEST_RECONNECTION = 2.0  # Less, since a run whose IOC has died waits this long at each step of its end.

_reached: WeakSet[Any] = WeakSet()


def reach(part: Any, timeout: float, name: str) -> Any:
    """Return an ophyd signal or device once it is connected."""
    if not part.connected:
        try:
            longest = LONGEST_RECONNECTION if part in _reached else LONGEST_CONNECTION
            part.wait_for_connection(timeout=min(timeout, longest))
        except Exception as error:  # Each control layer has exceptions of its own.
            raise ConnectionError(f"no connection to {name}; is its IOC running?") from error
    _reached.add(part)
    return part


class Pvs:
    """PVs by their roles, reached through whichever control layer ophyd uses: pyepics, or else caproto."""

    def __init__(self, names: Mapping[str, str], timeout: float) -> None:
        if ophyd.get_cl().name == "dummy":
            raise ImportError("EPICS devices need caproto or pyepics: pip install 'bluesky-tes[epics]'")
        self.timeout = timeout
        self._signals = {role: ophyd.EpicsSignal(name) for role, name in names.items()}

    def __contains__(self, role: str) -> bool:
        return role in self._signals

    def name(self, role: str) -> str:
        return self._signals[role].pvname

    def get(self, role: str) -> Any:
        with self._reaching(role) as signal:
            return signal.get(timeout=self.timeout)

    def get_text(self, role: str) -> str:
        with self._reaching(role) as signal:
            return signal.get(as_string=True, timeout=self.timeout)

    def put(self, role: str, value: float | str, *, wait: bool = True) -> None:
        """Write, and by default wait until the IOC has processed the record."""
        with self._reaching(role) as signal:
            if isinstance(value, str) and value not in (signal.enum_strs or ()):
                raise ValueError(f"{signal.pvname} takes one of {signal.enum_strs}, not {value!r}")
            signal.put(value, wait=wait, timeout=self.timeout)

    @contextmanager
    def _reaching(self, role: str) -> Iterator[ophyd.EpicsSignal]:
        signal = reach(self._signals[role], self.timeout, self.name(role))
        try:
            yield signal
        except ValueError:
            raise
        except Exception as error:
            if signal.connected:
                raise TimeoutError(f"no answer from {signal.pvname}: {error}") from error
            raise ConnectionError(f"no connection to {signal.pvname}; is its IOC running?") from error
