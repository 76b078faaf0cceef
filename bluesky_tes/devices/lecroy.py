"""A Teledyne LeCroy oscilloscope in sequence mode."""

import math
from dataclasses import replace
from typing import Any

from ophyd import Component

from ..analysis.traces import Traces, same_interval
from ..formats.lecroy import parse_descriptor, parse_waveform
from .digitizer import Digitizer
from .instrument import Setting
from .links import link_to

HORIZONTAL = "app.Acquisition.Horizontal"
DIVISIONS = 10
TIME_BASES = [float(f"{step}e{power}") for power in range(-10, 3) for step in (1, 2, 5)]
CHANNELS = [f"C{number}" for number in range(1, 9)]
TRIGGER_SOURCES = ["EX", "EX5", "EX10", *CHANNELS]
NEW_DATA = 1  # A bit of the INR register.


class LeCroyDigitizer(Digitizer):
    """A Teledyne LeCroy oscilloscope. A batch is one sequence, and each trace starts at its trigger.

    Settings are sent before each run and read back, and one that the scope did not take is an error.

    Parameters
    ----------
    address
        ``VICP::host[,port]::INSTR``, or a VISA address such as ``TCPIP::host::INSTR`` for LXI.
    channel
        The detector's input, from 1.
    sample_interval, samples
        Of a trace. The scope must have that sample rate; any further samples are cut off.
    trigger_source
        Where the pulse generator's clock comes in: EX, EX5, EX10 or a channel such as C2.
    volts_per_division, vertical_offset, trigger_level
        In volts; by default, as on the front panel.
    """

    identity = Component(Setting, read="_read_identity", kind="config")
    coupling = Component(Setting, read="_read_coupling", kind="config")
    bandwidth_limits = Component(Setting, read="_read_bandwidth_limits", kind="config")
    volts_per_division = Component(Setting, read="_read_volts_per_division", kind="config")
    trigger_select = Component(Setting, read="_read_trigger_select", kind="config")
    trigger_level = Component(Setting, read="_read_trigger_level", kind="config")

    def __init__(
        self,
        address: str,
        *,
        name: str,
        channel: int = 1,
        sample_interval: float = 2e-9,
        samples: int = 5000,
        trigger_source: str = "EX",
        volts_per_division: float | None = None,
        vertical_offset: float | None = None,
        trigger_level: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        if f"C{channel}" not in CHANNELS:
            raise ValueError(f"{name}: the channel is a number from 1 to {len(CHANNELS)}, not {channel!r}")
        if trigger_source not in TRIGGER_SOURCES:
            raise ValueError(
                f"{name}: the trigger source is one of {TRIGGER_SOURCES}, not {trigger_source!r}"
            )
        if samples < 1 or not 0 < sample_interval * samples <= DIVISIONS * TIME_BASES[-1]:
            raise ValueError(f"{name}: cannot record {samples} samples at {sample_interval} s")
        self._link = link_to(address, self.timeout)
        self._channel, self._source = f"C{channel}", trigger_source
        self._interval, self._samples = sample_interval, int(samples)
        levels = {
            f"{self._channel}:VDIV": volts_per_division,
            f"{self._channel}:OFST": vertical_offset,
            f"{trigger_source}:TRLV": trigger_level,
        }
        self._levels = {header: volts for header, volts in levels.items() if volts is not None}
        self._first_stamp: int | None = None
        self._last_stamp: int | None = None

    def destroy(self) -> None:
        """Hang up, since a scope takes one client at a time."""
        self._link.close()
        super().destroy()

    def _set_up(self, traces: int) -> None:
        division = next(t for t in TIME_BASES if t * DIVISIONS > 0.999 * self._samples * self._interval)
        numbers = {"TDIV": division, "TRDL": -division * DIVISIONS / 2} | self._levels
        for command in [
            "STOP",
            "CFMT DEF9,WORD,BIN",
            "CORD LO",
            "WFSU SP,0,NP,0,FP,0,SN,0",
            f"{self._channel}:TRA ON",
            f"TRSE EDGE,SR,{self._source},HT,OFF",
            f"{self._source}:TRSL POS",
            *(f"{header} {value:.6E}" for header, value in numbers.items()),
            f"SEQ ON,{traces}" if traces > 1 else "SEQ OFF",
            # After SEQ, which lets the memory size choose the rate.
            f"VBS '{HORIZONTAL}.Maximize = \"FixedSampleRate\"'",
            f"VBS '{HORIZONTAL}.SampleRate = {1 / self._interval:.0f}'",
        ]:
            self._command(command)
        self._check_settings(numbers, traces)
        self._first_stamp = self._last_stamp = None

    def _check_settings(self, numbers: dict[str, float], traces: int) -> None:
        """A scope moves what it cannot do to the nearest thing it can, and reports no error."""
        for header, wanted in numbers.items():
            actual = self._ask_number(f"{header}?")
            if not math.isclose(actual, wanted, rel_tol=0.02, abs_tol=1e-3 if header in self._levels else 0):
                raise ValueError(f"the scope set {header} to {actual:g} in place of {wanted:g}")
        self._check_interval(1 / self._ask_number(f"VBS? 'return = {HORIZONTAL}.SampleRate'"))
        mode, segments, *_ = self._ask("SEQ?").split(",")
        if (held := int(segments) if mode == "ON" else 1) != traces:
            raise ValueError(f"the scope takes {held} segments in place of {traces}; change traces_per_batch")

    def _check_interval(self, interval: float) -> None:
        if not same_interval(interval, self._interval):
            raise ValueError(
                f"the scope samples every {interval * 1e9:g} ns in place of {self._interval * 1e9:g} ns; "
                "change sample_interval, or lower traces_per_batch if its memory is full"
            )

    def _acquire(self, traces: int) -> Traces:
        self._ask("STOP;INR?")  # Reading clears it; and arming an armed scope would force a trigger.
        self._command("TRMD SINGLE")
        self.wait_until(lambda: int(self._ask_number("INR?")) & NEW_DATA, f"a trigger on {self._source}")
        batch = self._parse(self._link.query_block(f"{self._channel}:WF? ALL"))
        self._check_interval(batch.sample_interval)
        if batch.samples < self._samples:
            raise ValueError(f"the scope's traces are short: {batch.samples} of {self._samples} samples")
        if self._read_coupling() == "OVL":
            raise RuntimeError(f"the scope has disconnected {self._channel} after an overload")
        return replace(batch, counts=batch.counts[:, : self._samples].copy())

    def _parse(self, waveform: bytes) -> Traces:
        """Decode a sequence, with start times that count from the run's first trigger."""
        try:
            stamp = parse_descriptor(waveform, len(waveform)).first_trigger_ps
            self._first_stamp = self._first_stamp or stamp
            batch = parse_waveform(waveform, self._first_stamp)
        except ValueError as error:
            raise ValueError(f"the scope's reply {error}") from error
        if stamp is None:
            return replace(batch, start_times_ps=None)
        if stamp == self._last_stamp:
            raise RuntimeError("the scope's waveform is stale: it has the trigger time of the one before")
        self._last_stamp = stamp
        return batch

    def _disarm(self) -> None:
        self._command("STOP")

    def _ask(self, query: str) -> str:
        return self._link.query(f"CHDR OFF;{query}")

    def _ask_number(self, query: str) -> float:
        return self._link.query_number(f"CHDR OFF;{query}")

    def _command(self, command: str) -> None:
        errors = self._ask(f"*CLS;{command};CMR?;EXR?")
        if errors != "0;0":
            raise RuntimeError(f"the scope refused {command} (CMR;EXR = {errors})")

    def _read_identity(self) -> str:
        return self._ask("*IDN?")

    def _read_coupling(self) -> str:
        return self._ask(f"{self._channel}:CPL?")

    def _read_bandwidth_limits(self) -> str:
        return self._ask("BWL?")

    def _read_volts_per_division(self) -> float:
        return self._ask_number(f"{self._channel}:VDIV?")

    def _read_trigger_select(self) -> str:
        return self._ask("TRSE?")

    def _read_trigger_level(self) -> float:
        return self._ask_number(f"{self._source}:TRLV?")
