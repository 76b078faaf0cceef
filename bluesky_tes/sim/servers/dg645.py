"""A Stanford Research DG645 whose T0 triggers the digitizer, and whose AB and CD flash the laser."""

from collections import deque
from typing import ClassVar

from ..bench import Bench
from .instrument import NUMBER, Instrument

T0, T1, A, B, C, D = range(6)
STEP = 5e-12
LONGEST = 2000.0
INTERNAL, LINE = "0", "6"
OUTPUT_DEFAULTS = {"LPOL": "1", "PRES": "1", "LAMP": "+2.50", "LOFF": "+0.00"}
ILLEGAL_VALUE, ILLEGAL_DELAY, ILLEGAL_LINK, UNDEFINED_COMMAND = 10, 12, 13, 111


class SimulatedDG645(Instrument):
    """A DG645 as another user left it: on its internal trigger, with every edge linked to T0.

    Like the real one, it accepts a delay that is too long for its trigger rate, and reports no error.
    """

    terminator = b"\r\n"
    commands: ClassVar = {
        r"\*IDN\?": "identify",
        r"\*CLS": "clear_errors",
        r"LERR\?": "next_error",
        rf"DLAY ?([2-9]), ?(\d), ?({NUMBER})": "set_delay",
        r"DLAY\? ?([2-9])": "get_delay",
        r"(LPOL) ?([0-4]), ?([01])": "set_output",
        r"(PRES) ?([0-4]), ?(\d+)": "set_output",
        rf"(LAMP|LOFF) ?([0-4]), ?({NUMBER})": "set_output",
        r"(LPOL|PRES|LAMP|LOFF)\? ?([0-4])": "get_output",
        r"(TSRC) ?([0-6])": "set_mode",
        r"(INHB) ?([0-5])": "set_mode",
        r"(ADVT|BURM) ?([01])": "set_mode",
        rf"(HOLD) ?({NUMBER})": "set_mode",
        r"(TSRC|INHB|ADVT|BURM|HOLD)\?": "get_mode",
        rf"TRAT ?({NUMBER})": "set_rate",
        r"TRAT\?": "get_rate",
    }

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.modes = {"TSRC": INTERNAL, "INHB": "0", "ADVT": "0", "BURM": "0", "HOLD": "0"}
        self.rate = 1e4
        self.outputs = {name: dict.fromkeys("01234", value) for name, value in OUTPUT_DEFAULTS.items()}
        self.errors: deque[int] = deque(maxlen=20)
        first, second = bench.first_flash, bench.first_flash + bench.delay
        width = 4e-9 if bench.pulsed else 0.0
        times = [first, first + width, second, second + width, 0.0, 0.0, 0.0, 0.0]
        self.edges = {edge: (T0, time) for edge, time in enumerate(times, start=A)}

    def is_triggering(self) -> bool:
        """Whether T0 fires. Nothing is wired to the trigger input."""
        return self.modes["TSRC"] in (INTERNAL, LINE)

    def reject(self) -> None:
        self.errors.append(UNDEFINED_COMMAND)

    def identify(self) -> str:
        return "Stanford Research Systems,DG645,simulated,1"

    def clear_errors(self) -> None:
        self.errors.clear()

    def next_error(self) -> str:
        return str(self.errors.popleft() if self.errors else 0)

    def set_delay(self, edge: str, reference: str, seconds: str) -> None:
        edges = self.edges | {int(edge): (int(reference), round(float(seconds) / STEP) * STEP)}
        times = {edge: _time_after_t0(edges, edge) for edge in edges}
        linked = {edge: time for edge, time in times.items() if time is not None}
        if len(linked) < len(edges):
            self.errors.append(ILLEGAL_LINK)
        elif not all(0 <= time < LONGEST for time in linked.values()):
            self.errors.append(ILLEGAL_DELAY)
        else:
            self.edges = edges
            self._drive_laser()

    def get_delay(self, edge: str) -> str:
        reference, seconds = self.edges[int(edge)]
        return f"{reference},{seconds:+.12f}"

    def set_output(self, name: str, output: str, value: str) -> None:
        self.outputs[name][output] = value

    def get_output(self, name: str, output: str) -> str:
        return self.outputs[name][output]

    def set_mode(self, name: str, value: str) -> None:
        self.modes[name] = value
        self._drive_laser()

    def get_mode(self, name: str) -> str:
        return self.modes[name]

    def set_rate(self, hertz: str) -> None:
        if 1e-4 <= float(hertz) <= 1e7:
            self.rate = float(hertz)
        else:
            self.errors.append(ILLEGAL_VALUE)

    def get_rate(self) -> str:
        return f"{self.rate:+.6f}"

    def _drive_laser(self) -> None:
        """The laser fires as soon as AB or CD has a width, also half way through a change of the edges."""
        a, b, c, d = (_time_after_t0(self.edges, edge) or 0.0 for edge in (A, B, C, D))
        self.bench.first_flash, self.bench.delay = a, round(c - a, 12)
        self.bench.pulsed = self.is_triggering() and (a != b or c != d)


def _time_after_t0(edges: dict[int, tuple[int, float]], edge: int) -> float | None:
    """Follow an edge's references; None if they never reach T0."""
    total = 0.0
    for _ in edges:
        edge, seconds = edges[edge]
        total += seconds
        if edge in (T0, T1):
            return round(total, 12) if edge == T0 else None
    return None
