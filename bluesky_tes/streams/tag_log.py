"""A tag file that grows during a run, and that can be read whenever the process is killed."""

import time
from contextlib import suppress
from pathlib import Path

import h5py

from ..analysis.tags import Tags
from ..formats.tag_hdf5 import append_tags, mark_finished

LONGEST_WAIT = 1.0  # Seconds. A write takes milliseconds, so one for each batch would slow a fast run.


class TagLog:
    """Collects the tags of consecutive batches, and writes them together.

    Attributes
    ----------
    saved_traces
        The number of traces whose tags are on disk.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.saved_traces = 0
        self._waiting: list[Tags] = []
        self._last_write = time.monotonic()
        self._file: h5py.File | None = None

    def add(self, tags: Tags) -> None:
        """Take the next batch, and write if the last write was long ago."""
        self._waiting.append(tags)
        if time.monotonic() > self._last_write + LONGEST_WAIT:
            self.write()

    def write(self) -> None:
        """Put all tags on disk."""
        if not self._waiting:
            return
        tags, self._waiting = Tags.concatenate(self._waiting), []
        if self._file is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = h5py.File(self.path, "x", libver=("v110", "latest"))
        append_tags(self._file, tags)
        mark_finished(self._file)
        if not self._file.swmr_mode:
            self._file.swmr_mode = True  # HDF5 then orders its writes so that the file is always valid.
        self.saved_traces += tags.trace_count
        self._last_write = time.monotonic()

    def close(self) -> None:
        """Write the rest, and close the file."""
        self.write()
        if self._file is not None:
            self._file.close()
            self._file = None

    def abandon(self, *, keep: bool) -> None:
        """Stop after a failure. Unless `keep`, remove the file if it is unfinished."""
        if self._file is not None:
            with suppress(OSError, RuntimeError):  # A full disk can fail the close too.
                self._file.close()
            if not keep:
                self.path.unlink(missing_ok=True)
