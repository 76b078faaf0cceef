"""Calibrating on files and analysing them, in memory that does not grow with the run."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from ..analysis.calibration import Calibration
from ..analysis.errors import CalibrationError
from ..analysis.methods import CALIBRATION_SAMPLES, Tagger
from ..analysis.tags import Method, Tags
from ..analysis.traces import Traces
from ..formats.inputs import Inputs
from ..formats.trace_files import TraceFiles
from .cluster import analyze_on_cluster

if TYPE_CHECKING:
    from distributed import Client

FULL_INPUTS = 4  # More inputs than this share the samples that this many would get.


def stream_tags(
    source: Inputs,
    calibration: Calibration,
    *,
    method: Method = "weighted",
    client: "Client | None" = None,
    track_gain: bool = False,
    **options: Any,
) -> Iterator[Tags]:
    """Find the photons in files of any size, batch by batch.

    Parameters
    ----------
    source
        A file, a folder or a glob, or a list of them.
    calibration, method
        As for `analyze`.
    client
        A Dask client whose workers see the files under the same paths. The tags are the same as without.
    track_gain
        Follow a drifting gain from the first file to the last. That goes in order, so not on a cluster.
    **options
        As for `read_traces`.

    Returns
    -------
    Iterator of Tags
        The tags of consecutive batches. Give it to `save_tags`, or a list of it to `Tags.concatenate`.

    Raises
    ------
    FileFormatError
        On reaching a file that is damaged, could be understood in several ways, or is unlike the others.
    CalibrationError
        If the calibration does not suit the method or the traces.
    ValueError
        If `track_gain` is given with `client`, or with a method that cannot follow the gain.
    """
    return analyze_files(TraceFiles.find(source, **options), calibration, method, client, track_gain)


def analyze_files(
    files: TraceFiles, calibration: Calibration, method: Method, client: "Client | None", track_gain: bool
) -> Iterator[Tags]:
    """Yield the tags of each batch in order, from this computer or from the cluster of `client`."""
    if track_gain and client is not None:
        raise ValueError("`track_gain` needs the traces in order, so it cannot run on a cluster")
    try:
        tagger = Tagger(calibration, method=method, track_gain=track_gain)
        if client is None:
            yield from map(tagger, _read_ahead(files))
        else:
            yield from analyze_on_cluster(files, calibration, method, client)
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
