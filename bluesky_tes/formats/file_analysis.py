"""Calibrating on files and analysing them, in memory that does not grow with the run."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ..analysis.calibration import Calibration
from ..analysis.errors import CalibrationError
from ..analysis.methods import analyze
from ..analysis.tags import Method, Tags
from ..analysis.traces import Traces
from .inputs import Inputs
from .trace_files import TraceFiles

CALIBRATION_SAMPLES = 100_000_000  # Calibration uses no more of one input.
SEPARATE_INPUTS = 8


def stream_tags(
    source: Inputs, calibration: Calibration, *, method: Method = "weighted", **options: Any
) -> Iterator[Tags]:
    """Analyse files batch by batch."""
    return analyze_files(TraceFiles.find(source, **options), calibration, method)


def analyze_files(files: TraceFiles, calibration: Calibration, method: Method) -> Iterator[Tags]:
    for traces in _read_ahead(files):
        try:
            yield analyze(traces, calibration, method=method)
        except CalibrationError as error:
            raise CalibrationError(f"{files.files[0]}: {error}") from error


def calibration_traces(inputs: Sequence[TraceFiles]) -> list[Traces]:
    """Load as much of each input as calibration uses."""
    share = CALIBRATION_SAMPLES * min(1, 4 / len(inputs))
    return [files.read(int(share)) for files in inputs]


def _read_ahead(batches: Iterable[Traces]) -> Iterator[Traces]:
    """Read the next batch while the caller works on this one."""
    iterator = iter(batches)
    with ThreadPoolExecutor(1, "bluesky-tes-reader") as reader:
        coming = reader.submit(next, iterator, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, iterator, None)
            yield batch
