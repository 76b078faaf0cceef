"""An IOC's PVs. Every call has a time limit, and every failure names its PV."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import ophyd
from ophyd.utils.epics_pvs import AlarmSeverity, AlarmStatus

# All in seconds.
LONGEST_CONNECTION = 10.0  # An IOC that is running answers sooner.
LONGEST_RECONNECTION = 2.0  # Shorter, because a run whose IOC has died waits this long in each clean-up step.
LONGEST_SPREAD = 1.0  # Between the connections of PVs that were searched for together.

_reached: WeakSet[Any] = WeakSet()


def reach(part: Any, timeout: float, name: str) -> Any:
    """Return an ophyd signal or device when it is connected, or raise `ConnectionError`."""
    if not part.connected:
        try:
            longest = LONGEST_RECONNECTION if part in _reached else LONGEST_CONNECTION
            part.wait_for_connection(timeout=min(timeout, longest))
        except Exception as error:  # Each control layer has its own exceptions.
            raise ConnectionError(f"no connection to {name}; is its IOC running?") from error
    _reached.add(part)
    return part


def check_alarm(signal: Any, *, may_be_unprocessed: bool = True) -> None:
    """Raise if the IOC marked the signal's latest value as INVALID.

    A record that has not been processed since the IOC started is INVALID too, but it is not broken.
    """
    if getattr(signal, "alarm_severity", None) != AlarmSeverity.INVALID:
        return
    status = AlarmStatus(signal.alarm_status)
    if not (may_be_unprocessed and status == AlarmStatus.UDF):
        raise RuntimeError(
            f"{signal.pvname} is INVALID ({status.name} alarm), so its value may be old. "
            "Check that the instrument is on and that the IOC can reach it."
        )


def becomes_true(condition: Callable[[], object], seconds: float) -> bool:
    """Poll a condition for a short time, and return whether it was met."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


class Pvs:
    """PVs by their roles, reached through ophyd's control layer: pyepics, or else caproto.

    Parameters
    ----------
    names
        The full name of each role's PV.
    timeout
        The longest wait for an answer, in seconds.
    extras
        Roles that are used only if the IOC has them.
    advise
        Given the roles that a running IOC lacks, returns what the user can do.
    """

    def __init__(
        self,
        names: Mapping[str, str],
        timeout: float,
        extras: Collection[str] = (),
        advise: Callable[[list[str]], str] = lambda _: "Check the prefix and the IOC's database.",
    ) -> None:
        if ophyd.get_cl().name == "dummy":
            raise ImportError("EPICS devices need caproto or pyepics: pip install 'bluesky-tes[epics]'")
        self.timeout = timeout
        self._signals = {role: ophyd.EpicsSignal(name) for role, name in names.items()}
        self._extras, self._advise = extras, advise
        self._has_looked_for_extras = False

    def __contains__(self, role: str) -> bool:
        if role not in self._extras:
            return role in self._signals
        if not self._has_looked_for_extras:
            self.connect()
            becomes_true(lambda: all(self._signals[each].connected for each in self._extras), LONGEST_SPREAD)
            self._has_looked_for_extras = True
        return self._signals[role].connected

    def name(self, role: str) -> str:
        return self._signals[role].pvname

    def timestamp(self, role: str) -> float:
        """Return when the IOC processed the value that was read last."""
        return self._signals[role].timestamp

    def connect(self) -> None:
        """Return when all PVs but the extras are connected. Raise `LookupError` if the IOC lacks one."""
        for role in self._signals:
            if role not in self._extras:
                self._reach(role)

    def get(self, role: str, *, as_string: bool = False, may_be_unprocessed: bool = True) -> Any:
        """Read from the IOC. A value that it marks as INVALID is an error."""
        with self._asking(role) as signal:
            value = signal.get(as_string=as_string, use_monitor=False, timeout=self.timeout)
        check_alarm(signal, may_be_unprocessed=may_be_unprocessed)
        return value

    def get_text(self, role: str) -> str:
        return self.get(role, as_string=True)

    def put(self, role: str, value: float | str, *, wait: bool = True) -> None:
        """Write, and by default wait until the IOC has processed the record."""
        with self._asking(role) as signal:
            if isinstance(value, str) and value not in (signal.enum_strs or ()):
                raise ValueError(f"{signal.pvname} takes one of {signal.enum_strs}, not {value!r}")
            signal.put(value, wait=wait, timeout=self.timeout)

    def _reach(self, role: str) -> ophyd.EpicsSignal:
        try:
            return reach(self._signals[role], self.timeout, self.name(role))
        except ConnectionError:
            absent = [each for each, signal in self._signals.items() if not signal.connected]
            if self._signals[role] in _reached or len(absent) == len(self._signals):
                raise
            missing = [each for each in absent if each not in self._extras] or [role]
            names = ", ".join(map(self.name, missing[:6])) + (" and others" if missing[6:] else "")
            raise LookupError(f"the IOC answers, but has no {names}. {self._advise(missing)}") from None

    @contextmanager
    def _asking(self, role: str) -> Iterator[ophyd.EpicsSignal]:
        signal = self._reach(role)
        try:
            yield signal
        except ValueError:
            raise
        except Exception as error:
            if signal.connected:
                raise TimeoutError(f"no answer from {signal.pvname}: {error}") from error
            raise ConnectionError(f"no connection to {signal.pvname}; is its IOC running?") from error
