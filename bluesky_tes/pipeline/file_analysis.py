"""Calibrating on files and analysing them, in memory that does not grow with the run."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from ..analysis.calibration import Calibration
from ..analysis.errors import CalibrationError
from ..analysis.methods import CALIBRATION_SAMPLES, analyze
from ..analysis.tags import Method, Tags
from ..analysis.traces import Traces
from ..formats.inputs import Inputs
from ..formats.trace_files import TraceFiles
from .cluster import analyze_on_cluster

if TYPE_CHECKING:
    from distributed import Client

FULL_INPUTS = 4  # More inputs than this share as many samples.


def stream_tags(
    source: Inputs,
    calibration: Calibration,
    *,
    method: Method = "weighted",
    client: "Client | None" = None,
    **options: Any,
) -> Iterator[Tags]:
    """Analyse files of any size, and yield the tags of each batch of traces in order.

    Give the result to `save_tags`, or a list of it to `Tags.concatenate`.

    Parameters
    ----------
    source, **options
        As for `read_traces`.
    calibration, method
        As for `analyze`.
    client
        A Dask client whose workers see the files under the same paths. The tags are the same as without.
    """
    return analyze_files(TraceFiles.find(source, **options), calibration, method, client)


def analyze_files(
    files: TraceFiles, calibration: Calibration, method: Method, client: "Client | None" = None
) -> Iterator[Tags]:
    try:
        if client is not None:
            yield from analyze_on_cluster(files, calibration, method, client)
        else:
            yield from (analyze(traces, calibration, method=method) for traces in _read_ahead(files))
    except CalibrationError as error:
        raise CalibrationError(f"{files.files[0]}: {error}") from error


def calibration_traces(inputs: Sequence[TraceFiles]) -> list[Traces]:
    """Load as much of each input as calibration uses."""
    samples = CALIBRATION_SAMPLES * min(len(inputs), FULL_INPUTS) // len(inputs)
    return [files.read(samples) for files in inputs]


def _read_ahead(batches: Iterable[Traces]) -> Iterator[Traces]:
    """Read the next batch while the caller works on this one."""
    iterator = iter(batches)
    with ThreadPoolExecutor(1, "bluesky-tes-reader") as reader:
        coming = reader.submit(next, iterator, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, iterator, None)
            yield batch
