"""Any number of files as one stream of equal traces."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from tqdm.auto import tqdm

from ..analysis.errors import AnalysisWarning
from ..analysis.traces import Traces, same_interval
from .errors import FileFormatError, reading
from .inputs import Inputs, list_files, one_channel
from .options import ReadOptions
from .readers import open_file
from .records import BATCH_SAMPLES, OpenFile, on_clock

VOTERS = 5  # When bad files are skipped, this many settle what a good one looks like.


def read_traces(source: Inputs, *, max_samples: int | None = None, **options: Any) -> Traces:
    """Read traces from files into memory.

    Parameters
    ----------
    source
        A file, a folder or a glob, or a list of them. All traces must have one length and sample interval.
    max_samples
        Stop after the trace that brings the number of samples to this.
    sample_interval, volts_per_count
        Seconds between samples, and the volts that a stored 1 stands for. They replace what the file
        says, and are needed where it is silent.
    channel
        A channel's name, or its number from 1. The default is the first.
    dataset
        The array to read from an HDF5 or .npz file.
    layout
        "rows" or "columns": how the traces lie in a table.
    decimal
        "." or ",": the decimal mark of text that could be read both ways.
    dtype, samples
        Read raw binary of this NumPy type, with this many samples in a trace.
    skip_bad
        Leave out each file that cannot be read, with an `AnalysisWarning` that names it and the cause.

    Raises
    ------
    FileFormatError
        If a file is damaged or ambiguous, or unlike the others.
    """
    return TraceFiles.find(source, **options).read(max_samples)


def stream_traces(source: Inputs, **options: Any) -> Iterator[Traces]:
    """Yield the traces of files in batches of a few million samples; see `read_traces` for the options."""
    return iter(TraceFiles.find(source, **options))


@dataclass(frozen=True)
class Standard:
    """What every file must share with `file`, and the zero of their common clock."""

    file: str
    samples: int
    sample_interval: float
    clock_zero_ps: int | None

    @classmethod
    def of(cls, file: str, opened: OpenFile) -> Self:
        assert opened.sample_interval is not None
        return cls(file, opened.shape[1], opened.sample_interval, opened.clock_zero_ps)

    def mismatch(self, other: Self) -> str | None:
        if other.samples != self.samples:
            return f"has traces of {other.samples:,} samples, but {self.file} has {self.samples:,}"
        if not same_interval(other.sample_interval, self.sample_interval):
            return (
                f"has a sample interval of {other.sample_interval:.6g} s, "
                f"but {self.file} has {self.sample_interval:.6g} s"
            )
        return None


@dataclass(frozen=True)
class TraceFiles:
    """Files, how to read them, and which `rows` of each. Iterating gives batches of their traces."""

    files: list[str]
    options: ReadOptions
    standard: Standard | None = None
    rows: slice | None = None

    @classmethod
    def find(cls, source: Inputs, **options: Any) -> Self:
        return cls(*one_channel(list_files(source), ReadOptions(**options)))

    def __iter__(self) -> Iterator[Traces]:
        with progress_bar(len(self.files)) as bar:
            yield from self.batches(report_skipped, bar.update)

    def read(self, max_samples: int | None = None) -> Traces:
        """Return all traces, or the first ones up to `max_samples`."""
        parts, samples = [], 0
        for batch in self:
            if max_samples is not None and samples + batch.counts.size >= max_samples:
                parts.append(batch[: max(1, -((samples - max_samples) // batch.samples))])
                break
            parts.append(batch)
            samples += batch.counts.size
        return parts[0] if len(parts) == 1 else Traces.concatenate(parts)

    def batches(self, skipped: Callable[[str], Any], advance: Callable[[float], Any]) -> Iterator[Traces]:
        """Yield batches, telling `skipped` of each bad file and `advance` of each share of a file read."""
        return _joined(self._pieces(skipped, advance))

    def open(self, file: str, closing: ExitStack) -> OpenFile:
        with reading(file):
            return open_file(Path(file), self.options, closing)

    def find_standard(self) -> Standard:
        """Return the first file's standard, or with `skip_bad` the commonest among the first good ones."""
        causes: list[str] = []
        good = filter(None, (self._own_standard(file, causes.append) for file in self.files))
        voters = list(itertools.islice(good, VOTERS if self.options.skip_bad else 1))
        if not voters:
            raise FileFormatError(f"no file could be read; the first: {causes[0]}")
        return max(voters, key=lambda one: (sum(not one.mismatch(other) for other in voters), one.samples))

    def _own_standard(self, file: str, skipped: Callable[[str], Any]) -> Standard | None:
        with self._skipping(skipped), ExitStack() as closing:
            opened = self.open(file, closing)
            standard = Standard.of(file, opened)
            if self.options.skip_bad:
                _verify(file, opened, standard)
            return standard
        return None

    def _pieces(self, skipped: Callable[[str], Any], advance: Callable[[float], Any]) -> Iterator[Traces]:
        standard = self.standard or (self.find_standard() if self.options.skip_bad else None)
        for file in self.files:
            with ExitStack() as closing:
                pieces: Iterable[Traces] = ()
                with self._skipping(skipped):
                    opened = self.open(file, closing)
                    standard = standard or Standard.of(file, opened)
                    # A file is skipped whole, so all of it must prove good before any is passed on.
                    if self.options.skip_bad:
                        _verify(file, opened, standard)
                    pieces = _slices(file, opened, standard, self.rows)
                for piece in pieces:
                    advance(len(piece) / opened.shape[0])
                    yield piece

    @contextmanager
    def _skipping(self, skipped: Callable[[str], Any]) -> Iterator[None]:
        try:
            yield
        except FileFormatError as error:
            if not self.options.skip_bad:
                raise
            skipped(str(error))


def report_skipped(cause: str) -> None:
    warnings.warn(f"skipped {cause}", AnalysisWarning, stacklevel=2)


def progress_bar(files: int) -> tqdm:
    """Return a bar that shows on a terminal, once the work has taken a second."""
    layout = f"{{percentage:3.0f}}% of {files:,} files |{{bar}}| {{elapsed}}<{{remaining}}"
    # The total leaves room for the rounding of shares, which tqdm would warn about.
    return tqdm(total=files * (1 + 1e-9), bar_format=layout, disable=None, delay=1, leave=False)


def _slices(file: str, opened: OpenFile, standard: Standard, rows: slice | None) -> Iterator[Traces]:
    """Load and check a file's traces, at most a batch at a time."""
    with reading(file):
        if mismatch := standard.mismatch(Standard.of(file, opened)):
            raise ValueError(mismatch)
        begin, end, _ = (rows or slice(None)).indices(opened.shape[0])
        batches = math.ceil((end - begin) / max(1, BATCH_SAMPLES // standard.samples))
        step = math.ceil((end - begin) / batches)  # Equal batches leave no remnant to be joined on.
        for first in range(begin, end, step):
            for traces in opened.load(slice(first, min(first + step, end))):
                if file != standard.file:
                    starts = on_clock(traces.start_times_ps, opened.clock_zero_ps, standard.clock_zero_ps)
                    traces = replace(traces, start_times_ps=starts)
                yield traces


def _verify(file: str, opened: OpenFile, standard: Standard) -> None:
    for _ in _slices(file, opened, standard, None):
        pass


def _joined(pieces: Iterable[Traces]) -> Iterator[Traces]:
    """Gather the traces of small files, as long as joining them changes no number."""
    held: list[Traces] = []
    samples = 0
    for piece in pieces:
        if held and _scale(piece) != _scale(held[0]):
            yield Traces.concatenate(held)
            held, samples = [], 0
        held.append(piece)
        samples += piece.counts.size
        if samples >= BATCH_SAMPLES // 2:
            yield held[0] if len(held) == 1 else Traces.concatenate(held)
            held, samples = [], 0
    if held:
        yield Traces.concatenate(held)


def _scale(traces: Traces) -> tuple[Any, ...]:
    vertical = traces.counts.dtype, traces.volts_per_count, traces.offset, traces.clip_levels
    return *vertical, traces.sample_interval, traces.start_times_ps is None
