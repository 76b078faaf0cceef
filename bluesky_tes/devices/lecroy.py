"""A Teledyne LeCroy oscilloscope in sequence mode."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ophyd import Component

from ..analysis.traces import Traces, same_interval
from ..formats.lecroy import parse_descriptor, parse_waveform
from .channels import ONLY_CHANNEL, Channels, for_each, name_inputs
from .digitizer import Batch, Digitizer
from .lecroy_remote import Remote
from .links import link_to
from .setting import Setting

DIVISIONS = 10
TIME_BASES = [float(f"{step}e{power}") for power in range(-10, 3) for step in (1, 2, 5)]
INPUTS = [f"C{number}" for number in range(1, 9)]
TRIGGER_SOURCES = ["EX", "EX5", "EX10", *INPUTS]
PROCESSING = ("Invert", "EnhanceResType", "Deskew")  # Properties of an input that are stored with a run.
NEW_DATA = 1  # A bit of the INR register.
# How far the first sample may be from the trigger, as a share of the trace. This allows for an input's
# deskew, and is 20 times less than a delay origin that is wrong by one division.
START_TOLERANCE = 0.005


class LeCroyDigitizer(Digitizer):
    """A Teledyne LeCroy oscilloscope. A batch is one sequence, and each trace starts at its trigger.

    Settings are sent before each run and read back. One that the scope did not take is an error.

    Parameters
    ----------
    address
        ``VICP::host[,port]::INSTR``, or a VISA address such as ``TCPIP::host::INSTR`` for LXI.
    name
        The name in a run.
    channel
        The detector's input, from 1.
    channels
        In place of `channel`, several inputs that are recorded together: ``{"a": 1, "b": 2}``, or ``(1, 2)``
        for the names ``ch1`` and ``ch2``.
    sample_interval
        Seconds between samples. The scope must have that sample rate.
    samples
        The length of a trace. Further samples from the scope are cut off.
    trigger_source
        The input for the pulse generator's clock: EX, EX5, EX10, or a channel such as C2.
    volts_per_division, vertical_offset
        In volts: one value, or a mapping with one for each of `channels`. By default, as on the front panel.
    trigger_level
        In volts. By default, as on the front panel.
    **kwargs
        The keywords of `Digitizer`, such as ``traces_per_batch`` and ``timeout``.

    Raises
    ------
    ValueError
        If an input, the trigger source or the length of a trace is impossible.

    Examples
    --------
    >>> tes = LeCroyDigitizer("VICP::127.0.0.1::INSTR", name="tes", channels={"a": 1, "b": 2})
    >>> tes.channel_names
    ('tes_a', 'tes_b')
    """

    identity = Component(Setting, read="_read_identity", kind="config")
    coupling = Component(Setting, read="_read_coupling", kind="config")
    bandwidth_limits = Component(Setting, read="_read_bandwidth_limits", kind="config")
    volts_per_division = Component(Setting, read="_read_volts_per_division", kind="config")
    processing = Component(Setting, read="_read_processing", kind="config")
    trigger_select = Component(Setting, read="_read_trigger_select", kind="config")
    trigger_level = Component(Setting, read="_read_trigger_level", kind="config")

    def __init__(
        self,
        address: str,
        *,
        name: str,
        channel: int = 1,
        channels: Channels = (),
        sample_interval: float = 2e-9,
        samples: int = 5000,
        trigger_source: str = "EX",
        volts_per_division: float | Mapping[str, float | None] | None = None,
        vertical_offset: float | Mapping[str, float | None] | None = None,
        trigger_level: float | None = None,
        **kwargs: Any,
    ) -> None:
        named = name_inputs(name, channels)
        super().__init__(name=name, channels=tuple(named), **kwargs)
        numbers = named or {ONLY_CHANNEL: channel}
        for number in numbers.values():
            if f"C{number}" not in INPUTS:
                raise ValueError(f"{name}: a channel is a number from 1 to {len(INPUTS)}, not {number!r}")
        if trigger_source not in TRIGGER_SOURCES:
            raise ValueError(
                f"{name}: the trigger source is one of {TRIGGER_SOURCES}, not {trigger_source!r}"
            )
        if samples < 1 or not 0 < sample_interval * samples <= DIVISIONS * TIME_BASES[-1]:
            raise ValueError(f"{name}: cannot record {samples} samples at {sample_interval} s")
        self._link = link_to(address, self.timeout)
        self._scope = Remote(self._link)
        self._inputs = {key: f"C{number}" for key, number in numbers.items()}
        self._source, self._interval, self._samples = trigger_source, sample_interval, int(samples)
        gains = for_each(name, "volts_per_division", volts_per_division, numbers)
        offsets = for_each(name, "vertical_offset", vertical_offset, numbers)
        levels = {f"{each}:VDIV": gains[key] for key, each in self._inputs.items()}
        levels |= {f"{each}:OFST": offsets[key] for key, each in self._inputs.items()}
        levels[f"{trigger_source}:TRLV"] = trigger_level
        self._levels = {header: volts for header, volts in levels.items() if volts is not None}
        self._first_stamp: int | None = None
        self._last_stamps: dict[str, int] = {}

    def destroy(self) -> None:
        """Close the connection. A scope serves only one client at a time."""
        super().destroy()
        self._link.close()

    def _set_up(self, traces: int) -> None:
        scope = self._scope
        division = next(t for t in TIME_BASES if t * DIVISIONS > 0.999 * self._samples * self._interval)
        numbers = {"TDIV": division, "TRDL": -division * DIVISIONS / 2} | self._levels
        scope.command("STOP")
        scope.set_property("Horizontal.HorOffsetOrigin", f"{DIVISIONS // 2}")  # TRDL counts from there.
        for command in [
            "CFMT DEF9,WORD,BIN",
            "CORD LO",
            "WFSU SP,0,NP,0,FP,0,SN,0",
            *(f"{each}:TRA ON" for each in self._inputs.values()),
            f"TRSE EDGE,SR,{self._source},HT,OFF",
            f"{self._source}:TRSL POS",
            *(f"{header} {value:.6E}" for header, value in numbers.items()),
            f"SEQ ON,{traces}" if traces > 1 else "SEQ OFF",
        ]:
            scope.command(command)
        if traces > 1:  # With slow triggers, a timeout would end the sequence early.
            scope.set_property("Horizontal.SequenceTimeoutEnable", "0")
        self._set_sample_rate(traces, points=round(division * DIVISIONS / self._interval))
        self._check_settings(numbers, traces)
        self._first_stamp, self._last_stamps = None, {}

    def _set_sample_rate(self, traces: int, points: int) -> None:
        """This must follow SEQ, after which the memory size chooses the rate."""
        scope = self._scope
        if scope.get_property("Horizontal.SampleRate") is not None:
            scope.set_property("Horizontal.Maximize", '"FixedSampleRate"')
            scope.set_property("Horizontal.SampleRate", f"{1 / self._interval:.0f}")
        elif not same_interval(self._read_interval() or math.inf, self._interval):
            with suppress(RuntimeError):  # The rate that comes of it is checked, at the latest in each batch.
                scope.command(f"SEQ ON,{traces},{points}" if traces > 1 else f"MSIZ {points}")

    def _read_interval(self) -> float | None:
        get = self._scope.get_property
        rate = get("Horizontal.SampleRate") or get("Horizontal.SamplingRate")
        return 1 / float(rate) if rate else None

    def _check_settings(self, numbers: dict[str, float], traces: int) -> None:
        """A scope replaces an impossible value by the nearest possible one, and reports no error."""
        for header, wanted in numbers.items():
            actual = self._scope.ask_number(f"{header}?")
            if not math.isclose(actual, wanted, rel_tol=0.02, abs_tol=1e-3 if header in self._levels else 0):
                raise ValueError(f"the scope set {header} to {actual:g} in place of {wanted:g}")
        if interval := self._read_interval():
            self._check_interval(interval)
        mode, segments, *_ = self._scope.ask("SEQ?").split(",")
        if (held := int(segments) if mode == "ON" else 1) != traces:
            raise ValueError(f"the scope takes {held} segments in place of {traces}; change traces_per_batch")
        self._check_inputs()

    def _check_interval(self, interval: float) -> None:
        if not same_interval(interval, self._interval):
            raise ValueError(
                f"the scope samples every {interval * 1e9:g} ns in place of {self._interval * 1e9:g} ns; "
                "change sample_interval, or lower traces_per_batch if its memory is full"
            )

    def _check_inputs(self) -> None:
        for each in self._inputs.values():
            coupling = self._scope.ask(f"{each}:CPL?")
            if coupling == "OVL":
                raise RuntimeError(f"the scope has disconnected {each} after an overload")
            if coupling == "GND":
                raise ValueError(f"{each} is coupled to ground. Change its coupling on the scope")
        for owner in [*self._inputs.values(), "Horizontal"]:  # Smaller models have one setting for all.
            if (sweeps := float(self._scope.get_property(f"{owner}.AverageSweeps") or 1)) > 1:
                raise ValueError(f"{owner}.AverageSweeps is {sweeps:g}. Switch averaging off on the scope")

    def _acquire(self, traces: int) -> Batch:
        scope = self._scope
        scope.ask("STOP;INR?")  # Reading clears INR. Arming a scope that is armed would force a trigger.
        scope.command("TRMD SINGLE")
        self.wait_until(lambda: int(scope.ask_number("INR?")) & NEW_DATA, f"a trigger on {self._source}")
        batch = {key: self._fetch(each) for key, each in self._inputs.items()}
        self._check_inputs()
        return batch.get(ONLY_CHANNEL, batch)

    def _fetch(self, source: str) -> Traces:
        """Read an input's sequence. Its start times count from the run's first trigger."""
        waveform = self._link.query_block(f"{source}:WF? ALL")
        try:
            descriptor = parse_descriptor(waveform, len(waveform))
            stamp = descriptor.first_trigger_ps
            self._first_stamp = self._first_stamp or stamp
            batch = parse_waveform(waveform, self._first_stamp)
        except ValueError as error:
            raise ValueError(f"the scope's reply {error}") from error
        self._check_interval(batch.sample_interval)
        if batch.samples < self._samples:
            raise ValueError(f"the scope's traces are short: {batch.samples} of {self._samples} samples")
        if abs(descriptor.first_sample) > START_TOLERANCE * batch.duration + 2 * batch.sample_interval:
            raise ValueError(
                f"the scope's first sample is at {descriptor.first_sample * 1e9:g} ns, not at the trigger. "
                "Its trigger delay or the delay's origin (HorOffsetOrigin) was changed"
            )
        if stamp is None:
            batch = replace(batch, start_times_ps=None)
        elif stamp == self._last_stamps.get(source):
            raise RuntimeError("the scope's waveform is stale: it has the trigger time of the one before")
        else:
            self._last_stamps[source] = stamp
        return replace(batch, counts=batch.counts[:, : self._samples].copy())

    def _disarm(self) -> None:
        self._scope.command("STOP")

    def _read_identity(self) -> str:
        return self._scope.ask("*IDN?")

    def _read_coupling(self) -> str:
        return ",".join(self._scope.ask(f"{each}:CPL?") for each in self._inputs.values())

    def _read_bandwidth_limits(self) -> str:
        return self._scope.ask("BWL?")

    def _read_volts_per_division(self) -> float | list[float]:
        volts = [self._scope.ask_number(f"{each}:VDIV?") for each in self._inputs.values()]
        return volts[0] if ONLY_CHANNEL in self._inputs else volts

    def _read_processing(self) -> str:
        names = [f"{each}.{name}" for each in self._inputs.values() for name in PROCESSING]
        return ", ".join(f"{name}={value}" for name in names if (value := self._scope.get_property(name)))

    def _read_trigger_select(self) -> str:
        return self._scope.ask("TRSE?")

    def _read_trigger_level(self) -> float:
        return self._scope.ask_number(f"{self._source}:TRLV?")
