"""Any number of files as one stream of equal traces."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from tqdm.auto import tqdm

from ..analysis.traces import Traces
from .batches import Standard, checked_slices, join, joined, verify
from .errors import FileFormatError, reading, warn
from .inputs import Inputs, list_files, one_channel
from .options import ReadOptions
from .readers.opening import open_file
from .records import OpenFile
from .workers import in_order

VOTERS = 5  # When bad files are skipped, this many settle what a good one looks like.
GROUP_BYTES = 1 << 23  # Small files are read in groups of this size, which is about one batch.
GROUP_FILES = 2000


def read_traces(source: Inputs, *, max_samples: int | None = None, **options: Any) -> Traces:
    """Read traces from files into memory.

    Most files need no options. An option always wins over what the file says.

    Parameters
    ----------
    source
        A file, a folder or a glob, or a list of them. All traces must have one length and sample interval.
    max_samples
        Stop after the trace that brings the number of samples to this.
    **options
        Any of the keywords below.

    Other Parameters
    ----------------
    sample_interval : float
        Seconds between samples.
    volts_per_count, offset : float
        The vertical scale in volts: ``volts = stored number * volts_per_count + offset``.
    channel : str or int
        A channel's name, or its number from 1. The default is the first.
    dataset : str
        The array in an HDF5, MATLAB or .npz file, or the sheet of a workbook. A # stands for any number,
        so "trace_#" reads one array after another.
    layout : {"rows", "columns"}
        Whether each row of a table or an array is a trace, or each column.
    samples : int
        Samples in one trace. Longer series are cut into traces of this length.
    skip_samples : int
        Values before each trace that are not samples, such as a time stamp. If negative, values after it.
    skip_rows : int
        Lines of a text file above its table.
    columns : str, int or list
        The columns of a table that hold samples: names, numbers from 1, or ranges such as "3-8", "3-"
        and "2-/2" (every second one).
    time_column : str or int
        The column of a table that holds the times, by name or by number from 1. 0 says that none does.
    decimal : {".", ","}
        The decimal mark of text that could be read both ways.
    dtype : str or numpy.dtype
        Read raw binary of this type. It needs `samples` too.
    header_bytes, record_header_bytes : int
        Bytes to skip in raw binary: at the start of the file, and before each trace.
    interleaved : int
        Channels whose samples take turns in raw binary.
    format : str
        The name of the format, such as "text", if it is not to be found out from the file.
    skip_bad : bool
        Leave out each file that cannot be read, with an `AnalysisWarning` that names it and the cause.

    Returns
    -------
    Traces
        The traces of all files, in order.

    Raises
    ------
    FileFormatError
        If a file is damaged, could be understood in several ways, or is unlike the others.
    FileNotFoundError
        If an input names no file.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/run.npz", volts=np.zeros((3, 500)), sample_interval=2e-9)
    ...     read_traces(folder)
    Traces(3 × 500 samples at 2 ns)
    """
    return TraceFiles.find(source, **options).read(max_samples)


def stream_traces(source: Inputs, **options: Any) -> Iterator[Traces]:
    """Read files of any size in batches, so that they need not fit in memory.

    Parameters
    ----------
    source
        A file, a folder or a glob, or a list of them.
    **options
        As for `read_traces`.

    Returns
    -------
    Iterator of Traces
        Consecutive batches of a few million samples each.

    Raises
    ------
    FileFormatError
        On reaching a file that is damaged, could be understood in several ways, or is unlike the others.
    FileNotFoundError
        If an input names no file.
    """
    return iter(TraceFiles.find(source, **options))


@dataclass(frozen=True)
class TraceFiles:
    """Files, how to read them, and which `rows` of each. Iterating gives batches of their traces.

    `explanation` says how the first good file was understood, once that has been read.
    """

    files: list[str]
    options: ReadOptions
    standard: Standard | None = None
    rows: slice | None = None
    explanation: dict[str, str] = field(default_factory=dict)

    @classmethod
    def find(cls, source: Inputs, **options: Any) -> Self:
        """List the files of the inputs, and keep those of the wanted channel."""
        return cls(*one_channel(list_files(source), ReadOptions(**options)))

    def __iter__(self) -> Iterator[Traces]:
        with progress_bar(len(self.files)) as bar:
            yield from joined(self._shared_pieces(bar.update))

    def read(self, max_samples: int | None = None) -> Traces:
        """Return all traces, or the first ones up to `max_samples`."""
        parts, samples = [], 0
        for batch in self:
            if max_samples is not None and samples + batch.counts.size >= max_samples:
                parts.append(batch[: max(1, -((samples - max_samples) // batch.samples))])
                break
            parts.append(batch)
            samples += batch.counts.size
        return join(parts)

    def batches(self) -> Iterator[Traces]:
        """Yield the batches, read by this process alone and without a progress bar."""
        return joined(self._pieces(advance=lambda _: None))

    def groups(self, most_bytes: int) -> Iterator[tuple[Self, int]]:
        """Yield groups of consecutive files up to a size, each with its bytes. A larger file is alone."""
        group: list[str] = []
        group_size = 0
        for file in self.files:
            size = _size(file)
            if group and (group_size + size > most_bytes or len(group) == GROUP_FILES):
                yield replace(self, files=group), group_size
                group, group_size = [], 0
            group.append(file)
            group_size += size
        yield replace(self, files=group), group_size

    def open(self, file: str, closing: ExitStack) -> OpenFile:
        """Read the header of one file."""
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
                verify(file, opened, standard)
            return standard
        return None

    def _shared_pieces(self, advance: Callable[[float], Any]) -> Iterator[Traces]:
        """Read large files here. Small ones cost far more time for their size, so all cores read them."""
        if len(self.files) == 1:
            yield from self._pieces(advance)
            return
        groups = replace(self, standard=self.standard or self.find_standard()).groups(GROUP_BYTES)
        for are_large, alike in itertools.groupby(groups, lambda group: group[1] > GROUP_BYTES):
            parts = (part for part, _ in alike)
            if are_large:
                for part in parts:
                    yield from part._pieces(advance)
            else:
                for batches, files in in_order(
                    _read_group, parts, lambda part: len(part.files) / len(self.files)
                ):
                    advance(files)
                    yield from batches

    def _pieces(self, advance: Callable[[float], Any]) -> Iterator[Traces]:
        standard = self.standard or (self.find_standard() if self.options.skip_bad else None)
        for file in self.files:
            with ExitStack() as closing:
                pieces: Iterable[Traces] = ()
                with self._skipping(lambda cause: warn(f"skipped {cause}")):
                    opened = self.open(file, closing)
                    standard = standard or Standard.of(file, opened)
                    # A file is skipped whole, so all of it must prove good before any is passed on.
                    if self.options.skip_bad:
                        verify(file, opened, standard)
                    if not self.explanation:
                        self.explanation.update(file=file, **opened.explanation)
                    pieces = checked_slices(file, opened, standard, self.rows)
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


def _read_group(group: TraceFiles) -> tuple[list[Traces], int]:
    return list(group.batches()), len(group.files)


def _size(file: str) -> int:
    try:
        return os.stat(file).st_size  # noqa: PTH116
    except OSError:
        return 0  # Reading the file reports that, or skips it.


def progress_bar(files: int) -> tqdm:
    """Return a bar that shows on a terminal, once the work has taken a second."""
    layout = f"{{percentage:3.0f}}% of {files:,} files |{{bar}}| {{elapsed}}<{{remaining}}"
    # The total leaves room for the rounding of shares, which tqdm would warn about.
    return tqdm(total=files * (1 + 1e-9), bar_format=layout, disable=None, delay=1, leave=False)
