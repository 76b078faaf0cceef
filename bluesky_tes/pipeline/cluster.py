"""Analysing files on a Dask cluster. Workers read the files themselves, so they must see the same paths."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.calibration import Calibration
from ..analysis.methods import Tagger
from ..analysis.tags import Method, Tags
from ..formats.trace_files import TraceFiles, progress_bar
from ..formats.workers import repeat_warnings, with_warnings

if TYPE_CHECKING:
    from distributed import Client

TASK_BYTES = 1 << 27
FEWEST_IN_FLIGHT = 8
READ_IN_PARTS = {".trc", ".npy", ".npz", ".h5", ".hdf5", ".ljh", ".raw", ".bin"}


def connect(address: str) -> "Client":
    """Return a client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a cluster needs Dask: pip install 'bluesky-tes[dask]'") from None
    return Client(address, timeout=10, set_as_default=False)


def analyze_on_cluster(
    files: TraceFiles, calibration: Calibration, method: Method, client: "Client"
) -> Iterator[Tags]:
    """Yield the files' tags in order.

    A task holds all that it needs, so Dask simply runs it again if its worker is lost. Only a few
    tasks a thread are in flight, which bounds the results that wait here.
    """
    files = replace(files, files=[str(Path(file).absolute()) for file in files.files])
    parts = _split(replace(files, standard=files.find_standard()))
    work = partial(_analyze_part, calibration, method)
    waiting: deque[tuple[Any, float]] = deque()
    with progress_bar(len(files.files)) as bar:
        while True:
            in_flight = max(FEWEST_IN_FLIGHT, 3 * sum(client.nthreads().values()))
            for part, share in itertools.islice(parts, max(0, in_flight - len(waiting))):
                waiting.append((client.submit(with_warnings, work, part, pure=False), share))
            if not waiting:
                return
            future, share = waiting.popleft()
            batches = repeat_warnings(*future.result())
            bar.update(share)
            yield from batches


def _analyze_part(calibration: Calibration, method: Method, part: TraceFiles) -> list[Tags]:
    return list(map(Tagger(calibration, method=method, threads=1), part.batches()))


def _split(files: TraceFiles) -> Iterator[tuple[TraceFiles, float]]:
    """Gather small files and cut up large ones; yield each part with the number of files it amounts to."""
    for group, size in files.groups(TASK_BYTES):
        # Whether a file is skipped depends on all of it, and most formats can only be read whole.
        has_parts = Path(group.files[0]).suffix.lower() in READ_IN_PARTS or files.options.dtype is not None
        if size > TASK_BYTES and has_parts and not files.options.skip_bad:
            yield from _cut(group, size)
        else:
            yield group, len(group.files)


def _cut(one: TraceFiles, size: int) -> Iterator[tuple[TraceFiles, float]]:
    with ExitStack() as closing:
        traces = one.open(one.files[0], closing).shape[0]
    step = math.ceil(traces * TASK_BYTES / size)
    for first in range(0, traces, step):
        yield replace(one, rows=slice(first, first + step)), min(step, traces - first) / traces
