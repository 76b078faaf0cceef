"""Analysing files on a Dask cluster. Workers read the files themselves, so they must see the same paths."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.calibration import Calibration
from ..analysis.methods import analyze
from ..analysis.tags import Method, Tags
from ..formats.inputs import TEXT_SUFFIXES
from ..formats.trace_files import TraceFiles, progress_bar, report_skipped

if TYPE_CHECKING:
    from distributed import Client

TASK_BYTES = 1 << 27
TASK_FILES = 2000
FEWEST_IN_FLIGHT = 8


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
    waiting: deque[tuple[Any, float]] = deque()
    with progress_bar(len(files.files)) as bar:
        while True:
            in_flight = max(FEWEST_IN_FLIGHT, 3 * sum(client.nthreads().values()))
            for part, share in itertools.islice(parts, max(0, in_flight - len(waiting))):
                waiting.append((client.submit(_analyze_part, part, calibration, method, pure=False), share))
            if not waiting:
                return
            future, share = waiting.popleft()
            batches, skipped = future.result()
            for cause in skipped:
                report_skipped(cause)
            bar.update(share)
            yield from batches


def _analyze_part(part: TraceFiles, calibration: Calibration, method: Method) -> tuple[list[Tags], list[str]]:
    skipped: list[str] = []
    batches = part.batches(skipped.append, advance=lambda _: None)
    return [analyze(traces, calibration, method=method, threads=1) for traces in batches], skipped


def _split(files: TraceFiles) -> Iterator[tuple[TraceFiles, float]]:
    """Gather small files and cut up large ones; yield each part with the number of files it amounts to."""
    group: list[str] = []
    group_size = 0
    for file in files.files:
        size = _size(file)
        # Whether a file is skipped depends on all of it, and text can only be parsed whole.
        is_cut = size > TASK_BYTES and not files.options.skip_bad and Path(file).suffix not in TEXT_SUFFIXES
        if group and (is_cut or group_size + size > TASK_BYTES or len(group) == TASK_FILES):
            yield replace(files, files=group), len(group)
            group, group_size = [], 0
        if is_cut:
            yield from _cut(replace(files, files=[file]), size)
        else:
            group.append(file)
            group_size += size
    if group:
        yield replace(files, files=group), len(group)


def _cut(one: TraceFiles, size: int) -> Iterator[tuple[TraceFiles, float]]:
    with ExitStack() as closing:
        traces = one.open(one.files[0], closing).shape[0]
    step = math.ceil(traces * TASK_BYTES / size)
    for first in range(0, traces, step):
        yield replace(one, rows=slice(first, first + step)), min(step, traces - first) / traces


def _size(file: str) -> int:
    try:
        return Path(file).stat().st_size
    except OSError:
        return 0  # The worker reports it, or skips it.
