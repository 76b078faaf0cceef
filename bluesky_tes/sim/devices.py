"""Ophyd devices that drive a simulated bench directly."""

from typing import Any

from ..analysis.traces import Traces
from ..devices.attenuator import Attenuator
from ..devices.digitizer import Digitizer
from ..devices.pulse_generator import PulseGenerator
from .bench import Bench


class SimulatedDigitizer(Digitizer):
    """The digitizer of a `Bench`."""

    def __init__(self, bench: Bench, *, name: str, **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)
        self.bench = bench

    def _acquire(self, traces: int) -> Traces:
        return self.bench.record(traces)


class SimulatedAttenuator(Attenuator):
    """The attenuator and shutter of a `Bench`."""

    def __init__(self, bench: Bench, *, name: str, **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)
        self.bench = bench

    def _read_limits(self) -> tuple[float, float]:
        return 0.0, 60.0

    def _read_attenuation(self) -> float:
        return float(self.bench.attenuation)

    def _write_attenuation(self, attenuation: float) -> None:
        self.bench.attenuation = attenuation

    def _read_shutter(self) -> bool:
        return self.bench.shutter_open

    def _write_shutter(self, is_open: bool) -> None:
        self.bench.shutter_open = is_open


class SimulatedPulseGenerator(PulseGenerator):
    """The pulse generator of a `Bench`."""

    def __init__(self, bench: Bench, *, name: str, **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)
        self.bench = bench

    def _read_limits(self) -> tuple[float, float]:
        return 0.0, 1e-3

    def _read_delay(self) -> float:
        return float(self.bench.delay)

    def _write_delay(self, delay: float) -> None:
        self.bench.delay = delay

    def _read_enabled(self) -> bool:
        return self.bench.pulsed

    def _write_enabled(self, enabled: bool) -> None:
        self.bench.pulsed = enabled


def simulated_devices(
    bench: Bench | None = None, **digitizer: Any
) -> tuple[Digitizer, Attenuator, PulseGenerator]:
    """Return devices named ``tes``, ``attenuator`` and ``pulser`` on one bench, by default the paper's.

    Keywords go to the `Digitizer`.
    """
    bench = bench or Bench()
    return (
        SimulatedDigitizer(bench, name="tes", **digitizer),
        SimulatedAttenuator(bench, name="attenuator"),
        SimulatedPulseGenerator(bench, name="pulser"),
    )
