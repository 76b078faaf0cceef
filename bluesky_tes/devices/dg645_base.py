"""How a Stanford Research DG645 makes pairs of flashes, whichever way it is connected."""

import math
from abc import abstractmethod
from typing import Any

from ophyd import Component, Kind, Signal

from .pulse_generator import PulseGenerator
from .setting import Setting

EDGES = "ABCDEFGH"
SOURCES = (
    "Internal", "Ext rising edge", "Ext falling edge", "SS ext rise edge", "SS ext fall edge", "Single shot",
    "Line",
)  # fmt: skip
INTERNAL, SINGLE_SHOT = SOURCES.index("Internal"), SOURCES.index("Single shot")
INHIBITS = ("off", "triggers", "AB", "AB and CD", "AB to EF", "AB to GH")
POLARITIES = ("negative", "positive")
# All in seconds.
LONGEST_CYCLE = 2000.0
STEP = 5e-12
RESET_TIME = 100e-9  # After its last edge, the DG645 ignores triggers for this long.

Edge = tuple[str, float]  # The edge that it follows, and the seconds after that one.


class DG645Base(PulseGenerator):
    """T0 triggers the digitizer. AB and CD, combined, fire the laser.

    The DG645 cannot switch an output off, so "off" is a pulse width of zero. T0 then continues.
    """

    first_flash = Component(Signal, value=0.0, kind="config")
    pulse_width = Component(Signal, value=0.0, kind="config")
    cw_on = Component(Setting, read="_read_cw_on")
    identity = Component(Setting, read="_read_identity", kind="config")
    edges = Component(Setting, read="_describe_edges", kind="config")
    levels = Component(Setting, read="_describe_levels", kind="config")
    trigger_source = Component(Setting, read="_read_source", kind="config")
    trigger_rate = Component(Setting, read="_read_rate", description={"units": "Hz"}, kind="config")
    trigger_options = Component(Setting, read="_describe_trigger", kind="config")

    def __init__(
        self,
        prefix: str,
        *,
        name: str,
        first_flash: float = 2e-6,
        pulse_width: float = 4e-9,
        cw_gate: bool = False,
        polarity: str = "positive",
        timeout: float = 10.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(prefix, name=name, timeout=timeout, **kwargs)
        if not (0 <= first_flash < LONGEST_CYCLE and STEP <= pulse_width < LONGEST_CYCLE):
            raise ValueError(f"{name}: cannot give a pulse of {pulse_width} s at {first_flash} s after T0")
        if polarity not in POLARITIES:
            raise ValueError(f"{name}: the polarity is 'positive' or 'negative', not {polarity!r}")
        self.first_flash.put(float(first_flash))
        self.pulse_width.put(float(pulse_width))
        self._has_gate, self._polarity = cw_gate, polarity
        self._held_source: int | None = None  # The trigger source to restore, while triggers are held.
        if not cw_gate:
            self.cw_on.kind = Kind.omitted

    @abstractmethod
    def _read_identity(self) -> str: ...

    @abstractmethod
    def _read(self, setting: str) -> float:
        """Ask the instrument for a number, such as ``"rate"`` or ``"AB polarity"``."""

    @abstractmethod
    def _write(self, setting: str, choice: int) -> None:
        """Set ``"source"`` or ``"EF polarity"``."""

    @abstractmethod
    def _read_edge(self, edge: str) -> Edge: ...

    @abstractmethod
    def _write_edge(self, edge: str, reference: str, seconds: float) -> None: ...

    def _read_source(self) -> str:
        return SOURCES[int(self._read("source"))]

    def _read_rate(self) -> float:
        """Return the T0 pulses a second, or 0 if they follow an outside trigger, whose rate is unknown."""
        if self._read("source") != INTERNAL:
            return 0.0
        rate = self._read("rate")
        if not self._read("advanced"):
            return rate
        triggers_in_holdoff = max(math.ceil(round(self._read("holdoff") * rate, 6)), 1)
        return rate / triggers_in_holdoff / max(self._read("prescale"), 1)

    def _read_cw_on(self) -> bool:
        return not self._read("EF polarity")  # An output of negative polarity rests high.

    def _describe_edges(self) -> str:
        return ", ".join("{} = {} + {:.10g} s".format(edge, *self._read_edge(edge)) for edge in EDGES)

    def _describe_levels(self) -> str:
        levels = {out: (self._read(f"{out} amplitude"), self._read(f"{out} offset")) for out in ("AB", "CD")}
        return ", ".join(f"{out} {height:g} V from {low:g} V" for out, (height, low) in levels.items())

    def _describe_trigger(self) -> str:
        inhibit = f"inhibit: {INHIBITS[int(self._read('inhibit'))]}"
        if not self._read("advanced"):
            return inhibit
        return f"{inhibit}, prescale: {self._read('prescale'):g}, holdoff: {self._read('holdoff'):g} s"

    def _refuse_bad_settings(self) -> None:
        self._check_polarity("T0", "positive", "so the digitizer would trigger at the wrong time. Change it")
        self._check_laser_polarity()
        if self._read("burst"):
            raise ValueError("burst mode is on, so each trigger gives more than one pair. Switch it off")
        if INHIBITS[inhibit := int(self._read("inhibit"))] not in ("off", "triggers"):
            raise ValueError(f"the inhibit input can block {INHIBITS[inhibit]}. Set it to off or to triggers")
        for output in ("AB", "CD") if self._read("advanced") else ():
            if (factor := self._read(f"{output} prescale")) > 1:
                raise ValueError(f"the prescaler of {output} is {factor:g}, so it skips flashes. Set it to 1")
        if rate := self._read_rate():
            seconds, edge = max(zip(self._times(EDGES), EDGES, strict=True))
            if seconds + RESET_TIME > 1 / rate + STEP:
                raise ValueError(
                    f"edge {edge} comes {seconds:g} s after T0, too late for {rate:g} triggers a second. "
                    "Shorten that delay, or lower the rate"
                )

    def _check_polarity(self, output: str, wanted: str, advice: str) -> None:
        if (actual := POLARITIES[int(self._read(f"{output} polarity"))]) != wanted:
            raise ValueError(f"{output} has {actual} polarity, {advice}")

    def _check_laser_polarity(self) -> None:
        advice = "so the laser is on between pulses. Change it, or pass polarity= if your laser needs it"
        for output in ("AB", "CD"):
            self._check_polarity(output, self._polarity, advice)

    def _read_limits(self) -> tuple[float, float]:
        cycle = 1 / rate - RESET_TIME if (rate := self._read_rate()) else LONGEST_CYCLE
        return 0.0, cycle - self.first_flash.get() - self.pulse_width.get()

    def _read_delay(self) -> float:
        a, c = self._times("AC")
        return round(c - a, 12)

    def _read_enabled(self) -> bool:
        self._check_laser_polarity()
        a, b, c, d = self._times("ABCD")
        return a != b or c != d

    def _write_delay(self, delay: float) -> None:
        self._place_edges(delay)

    def _write_enabled(self, enabled: bool) -> None:
        self._place_edges(max(self._read_delay(), 0.0), keep_pulses=enabled)
        if enabled:
            self._gate_cw(False)
            for edge, start in ("BA", "DC"):
                self._confirm_light()
                self._set_edge(edge, start, self.pulse_width.get())

    def _switch_light(self, is_on: bool) -> None:
        super()._switch_light(is_on)
        if not is_on:  # Only on request. Unstaging and stopping leave the continuous laser off.
            self._gate_cw(True)

    def _gate_cw(self, is_on: bool) -> None:
        if self._has_gate and self._read_cw_on() != is_on:
            if is_on:
                self._confirm_light()
            self._write("EF polarity", int(not is_on))
            if self._read_cw_on() != is_on:
                raise RuntimeError("EF, which gates the continuous laser, did not switch")

    def _place_edges(self, delay: float, *, keep_pulses: bool = True) -> None:
        """Put all edges in place without making a pulse. Pulses of another width are switched off."""
        wanted = {"A": ("T0", self.first_flash.get()), "B": ("A", 0.0), "C": ("A", delay), "D": ("C", 0.0)}
        wanted |= {"E": ("T0", 0.0), "F": ("E", 0.0)} if self._has_gate else {}
        present = {edge: self._read_edge(edge) for edge in wanted}
        pulses = {edge: (start, self.pulse_width.get()) for edge, start in ("BA", "DC")}
        if any(present[edge][0] != wanted[edge][0] for edge in wanted):
            self._hold_triggers()  # While edges are linked anew, AB and CD have a width.
        elif keep_pulses and self._held_source is None and all(_match(present[e], pulses[e]) for e in "BD"):
            wanted |= pulses
        # Each edge follows one that is already in place, so that no step makes a loop.
        for edge, target in wanted.items():
            if not _match(present[edge], target):
                self._set_edge(edge, *target)
        self._release_triggers()

    def _hold_triggers(self) -> None:
        if self._held_source is None:
            self._held_source = int(self._read("source"))
        self._set_source(SINGLE_SHOT)

    def _release_triggers(self) -> None:
        if self._held_source is not None:
            self._set_source(self._held_source)
            self._held_source = None

    def _set_source(self, source: int) -> None:
        self._write("source", source)
        if (actual := self._read_source()) != SOURCES[source]:
            raise RuntimeError(f"the trigger source was set to {SOURCES[source]} but reads {actual}")

    def _set_edge(self, edge: str, reference: str, seconds: float) -> None:
        try:
            self._write_edge(edge, reference, seconds)
            follows, after = actual = self._read_edge(edge)
            if not _match(actual, (reference, seconds), self.tolerance):
                raise RuntimeError(
                    f"{edge} was set to {reference} + {seconds:g} s but reads {follows} + {after:g} s"
                )
        except Exception as error:
            if self._held_source is None:
                raise
            raise RuntimeError(
                f"{error}. The trigger is left at Single shot, to keep the laser off"
            ) from error

    def _times(self, edges: str) -> list[float]:
        """Return the seconds from T0 to each edge, reading none of them twice."""
        times = {"T0": 0.0}

        def time_of(edge: str) -> float:
            if edge not in times:
                reference, seconds = self._read_edge(edge)
                times[edge] = round(time_of(reference) + seconds, 12)
            return times[edge]

        return [time_of(edge) for edge in edges]


def _match(first: Edge, second: Edge, tolerance: float = STEP / 2) -> bool:
    return first[0] == second[0] and abs(first[1] - second[1]) <= tolerance
