"""The Stanford Research DG645, on its own port or behind the EPICS delaygen module."""

import math
from abc import abstractmethod
from typing import Any

from ophyd import Component, Signal

from .channel_access import Pvs
from .instrument import Setting
from .links import link_to
from .pulse_generator import PulseGenerator

EDGES = ("T0", "T1", *"ABCDEFGH")  # In the order of their numbers on the wire.
SOURCES = (
    "Internal", "Ext rising edge", "Ext falling edge", "SS ext rise edge", "SS ext fall edge", "Single shot",
    "Line",
)  # fmt: skip
ERRORS = {10: "illegal value", 11: "illegal mode", 12: "illegal delay", 13: "illegal link"}
LONGEST_CYCLE = 2000.0
STEP = 5e-12


class DG645Base(PulseGenerator):
    """T0 clocks the digitizer; AB and CD, combined, flash the laser.

    The DG645 cannot switch an output off, so "off" is a width of zero, and T0 goes on.
    """

    first_flash = Component(Signal, value=0.0, kind="config")
    pulse_width = Component(Signal, value=0.0, kind="config")
    identity = Component(Setting, read="_read_identity", kind="config")
    trigger_source = Component(Setting, read="_read_source", kind="config")
    trigger_rate = Component(Setting, read="_read_rate", kind="config")

    def __init__(
        self,
        prefix: str,
        *,
        name: str,
        first_flash: float = 2e-6,
        pulse_width: float = 4e-9,
        cw_gate: bool = False,
        timeout: float = 10.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(prefix, name=name, timeout=timeout, **kwargs)
        if not (0 <= first_flash < LONGEST_CYCLE and STEP <= pulse_width < LONGEST_CYCLE):
            raise ValueError(f"{name}: cannot give a pulse of {pulse_width} s at {first_flash} s after T0")
        self.first_flash.put(float(first_flash))
        self.pulse_width.put(float(pulse_width))
        self._has_gate = cw_gate

    @abstractmethod
    def _read_identity(self) -> str: ...

    @abstractmethod
    def _read_source(self) -> str: ...

    @abstractmethod
    def _read_rate(self) -> float: ...

    @abstractmethod
    def _read_edge(self, edge: str) -> tuple[str, float]:
        """Return the edge that this one follows, and the seconds between them."""

    @abstractmethod
    def _write_edge(self, edge: str, reference: str, seconds: float) -> None: ...

    @abstractmethod
    def _read_gate_polarity(self) -> bool:
        """Return whether EF's pulses are positive, so that it rests low."""

    @abstractmethod
    def _write_gate_polarity(self, is_positive: bool) -> None: ...

    def _read_limits(self) -> tuple[float, float]:
        cycle = 1 / self._read_rate() if self._read_source() == "Internal" else LONGEST_CYCLE
        return 0.0, cycle - self.first_flash.get() - self.pulse_width.get()

    def _read_delay(self) -> float:
        return self._between("A", "C")

    def _read_enabled(self) -> bool:
        return bool(self._between("A", "B") or self._between("C", "D"))

    def _write_delay(self, delay: float) -> None:
        self._write_pair(delay, self._read_enabled())

    def _write_enabled(self, enabled: bool) -> None:
        self._write_pair(max(self._read_delay(), 0.0), enabled)
        if self._has_gate:
            self._set_edge("E", "T0", 0.0)
            self._set_edge("F", "E", 0.0)
            self._write_gate_polarity(enabled)
            if self._read_gate_polarity() != enabled:
                raise RuntimeError("EF, which gates the continuous laser, did not switch")

    def _write_pair(self, delay: float, enabled: bool) -> None:
        """Tie each edge to one that is already in place, so that no step makes a loop."""
        width = self.pulse_width.get() if enabled else 0.0
        self._set_edge("A", "T0", self.first_flash.get())
        self._set_edge("B", "A", width)
        self._set_edge("C", "A", delay)
        self._set_edge("D", "C", width)

    def _set_edge(self, edge: str, reference: str, seconds: float) -> None:
        self._write_edge(edge, reference, seconds)
        follows, after = self._read_edge(edge)
        if follows != reference or not math.isclose(after, seconds, abs_tol=self.tolerance):
            raise RuntimeError(
                f"{edge} was set to {reference} + {seconds:g} s but reads {follows} + {after:g} s"
            )

    def _between(self, first: str, second: str) -> float:
        return round(self._after_t0(second) - self._after_t0(first), 12)

    def _after_t0(self, edge: str) -> float:
        if edge == "T0":
            return 0.0
        reference, seconds = self._read_edge(edge)
        return self._after_t0(reference) + seconds


class DG645(DG645Base):
    """A DG645 on its own TCP port. Its trigger and output levels stay as on the front panel.

    Parameters
    ----------
    address
        A VISA address, such as ``TCPIP::host::5025::SOCKET``.
    first_flash
        Seconds from T0, which triggers the digitizer, to the pulse on AB; 2 µs by default.
    pulse_width
        Seconds in each pulse; 4 ns by default. The one on CD starts the delay after the one on AB.
    cw_gate
        Whether EF switches the continuous laser: high while the pulses are off, low while they are on.
    """

    def __init__(self, address: str, *, name: str, **kwargs: Any) -> None:
        super().__init__("", name=name, **kwargs)
        self._link = link_to(address, self.timeout)

    def destroy(self) -> None:
        """Hang up."""
        self._link.close()
        super().destroy()

    def _read_identity(self) -> str:
        return self._link.query("*IDN?")

    def _read_source(self) -> str:
        return SOURCES[int(self._link.query_number("TSRC?"))]

    def _read_rate(self) -> float:
        return self._link.query_number("TRAT?")

    def _read_edge(self, edge: str) -> tuple[str, float]:
        reference, seconds = self._link.query(f"DLAY?{EDGES.index(edge)}").split(",")
        return EDGES[int(reference)], float(seconds)

    def _write_edge(self, edge: str, reference: str, seconds: float) -> None:
        self._command(f"DLAY {EDGES.index(edge)},{EDGES.index(reference)},{seconds:.12f}")

    def _read_gate_polarity(self) -> bool:
        return bool(self._link.query_number("LPOL?3"))

    def _write_gate_polarity(self, is_positive: bool) -> None:
        self._command(f"LPOL 3,{is_positive:d}")

    def _command(self, command: str) -> None:
        if code := int(self._link.query_number(f"*CLS;{command};LERR?")):
            raise RuntimeError(f"refused {command}: {ERRORS.get(code, f'error {code}')}")


class EpicsDG645(DG645Base):
    """A DG645 behind the EPICS delaygen module. Its trigger and output levels stay as they are.

    Parameters
    ----------
    prefix
        What comes before every PV name: delaygen's ``$(P)$(R)``.
    first_flash, pulse_width, cw_gate
        As for `DG645`.
    """

    def __init__(self, prefix: str, *, name: str, **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)
        records = ["IdentSI", "TriggerSourceMI", "TriggerRateAI", "EFOutputPolarityBO", "EFOutputPolarityBI"]
        kinds = ("DelayAO", "DelayAI", "ReferenceMO", "ReferenceMI")
        records += [edge + kind for edge in "ABCDEFGH" for kind in kinds]
        self._pvs = Pvs({record: prefix + record for record in records}, self.timeout)

    def _read_identity(self) -> str:
        return self._pvs.get_text("IdentSI")

    def _read_source(self) -> str:
        return self._pvs.get_text("TriggerSourceMI")

    def _read_rate(self) -> float:
        return float(self._pvs.get("TriggerRateAI"))

    def _read_edge(self, edge: str) -> tuple[str, float]:
        return self._pvs.get_text(f"{edge}ReferenceMI"), float(self._pvs.get(f"{edge}DelayAI"))

    def _write_edge(self, edge: str, reference: str, seconds: float) -> None:
        self._pvs.put(f"{edge}DelayAO", seconds)  # First, since the old delay may be negative.
        self._pvs.put(f"{edge}ReferenceMO", reference)

    def _read_gate_polarity(self) -> bool:
        return bool(self._pvs.get("EFOutputPolarityBI"))

    def _write_gate_polarity(self, is_positive: bool) -> None:
        self._pvs.put("EFOutputPolarityBO", int(is_positive))
