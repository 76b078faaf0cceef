"""The check command, which tries each instrument of a bench file with the shutter closed."""

import argparse
import runpy
import traceback
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from .arguments import Subparsers

if TYPE_CHECKING:
    from ..analysis.traces import Traces

CONNECTION_ADVICE = (
    "Check the address or PV prefix in the bench file, and that the instrument and its IOC are on. "
    "For EPICS, check EPICS_CA_ADDR_LIST. A LeCroy must be set to TCPIP (VICP) or LXI, and serves one "
    "program at a time. Unedited, epics_bench.py needs `bluesky-tes ioc` to be running, and direct_bench.py "
    "needs `bluesky-tes ioc --sockets`."
)
SILENCE_ADVICE = "Check that the address belongs to this instrument, and that no other program is using it."
TRIGGER_ADVICE = (
    "Check that T0 reaches the digitizer's trigger input, the trigger level, and that the pulse generator's "
    "trigger source is Internal. For slow triggers, raise timeout= or lower traces_per_batch=."
)
SETTING_ADVICE = "Change this on the instrument or in the bench file, and run the check again."
UNITS = {  # Of the settings whose data keys have none.
    "minimum": "dB", "first_flash": "s", "pulse_width": "s", "sample_interval": "s", "offset": "V",
    "trigger_level": "V",
}  # fmt: skip
PULSE_THRESHOLD = 7  # In units of the noise. Gaussian noise passes it once in 4e11 samples.


def add_commands(subparsers: Subparsers) -> None:
    purpose = "try each instrument of a bench file, with the shutter closed"
    description = (
        "Connect to each device, close the shutter, take one batch of traces, and print identities, settings "
        "and noise. The digitizer is set up as for a run. No traces are kept."
    )
    parser = subparsers.add_parser("check", help=purpose, description=description)
    parser.add_argument("bench", metavar="BENCH_FILE", help="a Python file such as devices/epics_bench.py")
    parser.set_defaults(run=run_check)


def run_check(arguments: argparse.Namespace) -> None:
    found = _load(Path(arguments.bench))  # First, because it may set EPICS variables that ophyd reads.
    from ..devices import Attenuator, Digitizer, PulseGenerator

    attenuators, pulsers, digitizers = (
        list(dict.fromkeys(each for each in found.values() if isinstance(each, role)))
        for role in (Attenuator, PulseGenerator, Digitizer)
    )
    if not (devices := [*attenuators, *pulsers, *digitizers]):
        raise ValueError(f"{arguments.bench}: defines no digitizer, attenuator or pulse generator")
    failed: list[str] = []
    closed = 0
    with ExitStack() as stack:
        for device in devices:
            stack.callback(device.destroy)
        for device in attenuators:
            with _reporting(device, failed, SILENCE_ADVICE):
                device.shutter_open.put(False)
                closed += 1
                _show_state(device)
        for device in pulsers:
            with _reporting(device, failed, SILENCE_ADVICE):
                _show_state(device)
        for device in digitizers:
            with _reporting(device, failed, TRIGGER_ADVICE):
                _check_digitizer(device, is_dark=0 < closed == len(attenuators))
    if failed:
        raise RuntimeError(f"{arguments.bench}: {', '.join(failed)} failed the check")
    print(f"Passed: {', '.join(device.name for device in devices)}.")


def _load(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: there is no such file")
    try:
        return runpy.run_path(str(path))
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{where}: {type(error).__name__}: {error}") from error


@contextmanager
def _reporting(device: Any, failed: list[str], timeout_advice: str) -> Iterator[None]:
    """Print a device's heading. If it fails, say why and what to try, and go on with the next device."""
    print(f"{device.name} ({type(device).__name__})", flush=True)
    try:
        yield
    except Exception as error:
        failed.append(device.name)
        _show("FAILED", str(error).removeprefix(f"{device.name}: "))
        causes: list[BaseException] = [error]
        while cause := causes[-1].__cause__:
            causes.append(cause)
        if any(isinstance(cause, ConnectionError) for cause in causes):
            _show("try", CONNECTION_ADVICE)
        elif any(isinstance(cause, TimeoutError) for cause in causes):
            _show("try", timeout_advice)
        elif not any(isinstance(cause, LookupError) for cause in causes):  # A missing PV has its own advice.
            _show("try", SETTING_ADVICE)
    print()


def _show_state(device: Any) -> None:
    _show_identity(device)
    _show_readings(device, device.read_configuration(), device.describe_configuration())
    _show_readings(device, device.read(), device.describe())


def _show_identity(device: Any) -> None:
    if "identity" in device.component_names:
        _show("identity", str(device.identity.get()))


def _show_readings(device: Any, readings: Mapping[str, Any], data_keys: Mapping[str, Any]) -> None:
    for key, reading in readings.items():
        topic, value = key.removeprefix(f"{device.name}_"), reading["value"]
        if topic != "identity":
            text = f"{value:g}" if isinstance(value, float) else str(value)
            _show(topic, f"{text} {data_keys[key].get('units') or UNITS.get(topic, '')}")


def _check_digitizer(digitizer: Any, *, is_dark: bool) -> None:
    _show_identity(digitizer)
    with TemporaryDirectory() as directory:
        digitizer.directory = directory
        digitizer.stage()
        try:
            digitizer.trigger().wait()
            batches = digitizer.latest_channels
        finally:
            digitizer.unstage()
    _show_readings(digitizer, digitizer.read_configuration(), digitizer.describe_configuration())
    for name, traces in batches.items():
        _show("batch", f"{name}: {len(traces)} traces of {traces.duration * 1e6:g} µs")
        _show_noise(traces, is_dark)
    if not is_dark:
        _show("warning", "No shutter is known to be closed, so these figures may include light.")


def _show_noise(traces: "Traces", is_dark: bool) -> None:
    import numpy as np

    if traces.start_times_ps is not None and len(traces) > 1:
        _show("trigger period", f"{np.median(np.diff(traces.start_times_ps)) * 1e-6:.6g} µs")
    counts = traces.head(2_000_000).counts
    baseline = float(np.median(counts))
    deviations = counts - baseline
    # The median over traces ignores the few that hold a stray photon.
    noise = float(np.median(np.sqrt(np.mean(deviations**2, axis=1))))
    _show("baseline", f"{(baseline * traces.volts_per_count + traces.offset) * 1e3:.4g} mV")
    _show("noise", f"{noise * traces.volts_per_count * 1e3:.3g} mV rms")
    levels = np.unique(counts)
    if levels.size == 1:
        raise ValueError(
            "every sample has the same value. Check the channel, the cable and the vertical range"
        )
    if noise < np.diff(levels.astype(float)).min():
        _show("warning", "The noise is smaller than one step of the ADC. Use a more sensitive range.")
    elif is_dark and (share := (np.abs(deviations).max(axis=1) > PULSE_THRESHOLD * noise).mean()):
        _show("warning", f"{share:.1%} of the traces hold a pulse. Look for stray light or interference.")
    if traces.clip_levels and not traces.clip_levels[0] < levels[0] <= levels[-1] < traces.clip_levels[1]:
        _show("warning", "Some samples are clipped. Change the vertical offset or range.")


def _show(topic: str, text: str) -> None:
    """Print one line. An instrument's text may hold control characters, which are left out."""
    print(f"  {topic:<20} {''.join(filter(str.isprintable, text))}".rstrip(), flush=True)
