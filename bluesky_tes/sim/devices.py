"""Ophyd devices that drive a simulated bench directly."""

from typing import Any

from ..devices.attenuator import Attenuator
from ..devices.digitizer import Batch, Digitizer
from ..devices.pulse_generator import PulseGenerator
from .bench import Bench


class SimulatedDigitizer(Digitizer):
    """The digitizer of a `Bench`. With a second detector on the bench, its channels are ``a`` and ``b``."""

    def __init__(self, bench: Bench, *, name: str, **kwargs: Any) -> None:
        if bench.second_detector is not None:
            kwargs.setdefault("channels", ("a", "b"))
        super().__init__(name=name, **kwargs)
        self.bench = bench

    def _acquire(self, traces: int) -> Batch:
        if not self.channels:
            return self.bench.record(traces)
        recorded = self.bench.record_channels(traces)
        if len(recorded) != len(self.channels):
            raise ValueError(
                f"has {len(self.channels)} channels, but its bench has {len(recorded)} detectors"
            )
        return dict(zip(self.channels, recorded, strict=True))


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
    """Make the devices of a simulated bench.

    Parameters
    ----------
    bench
        The bench that they drive. The default is that of the paper.
    **digitizer
        Keywords for the `Digitizer`, such as ``traces_per_batch``. If the bench has a second detector,
        the digitizer has the channels ``("a", "b")``, unless ``channels`` gives other names.

    Returns
    -------
    tuple
        A digitizer named ``tes``, an attenuator named ``attenuator``, a pulse generator named ``pulser``.

    Examples
    --------
    >>> tes, attenuator, pulser = simulated_devices(traces_per_batch=100)
    >>> tes.channel_names
    ('tes',)
    """
    bench = bench or Bench()
    return (
        SimulatedDigitizer(bench, name="tes", **digitizer),
        SimulatedAttenuator(bench, name="attenuator"),
        SimulatedPulseGenerator(bench, name="pulser"),
    )
