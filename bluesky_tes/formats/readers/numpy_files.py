"""NumPy's .npy and .npz files and raw binary, read a few rows at a time. Nothing is unpickled."""

import math
import struct
import tokenize
import zipfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..options import ReadOptions
from ..records import BATCH_SAMPLES, FileRows, Records, Rows, check_size
from .named_arrays import choose_array, described, table_shape

LARGEST_LOADED = 4 << 30  # Bytes of an array that can only be read whole.


@dataclass(frozen=True)
class Header:
    """What an .npy header says, and the position of the first byte after it."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]
    end: int

    @classmethod
    def read(cls, file: IO[bytes]) -> "Header":
        read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        try:
            return cls(*read(file), file.tell())
        except (SyntaxError, TypeError, tokenize.TokenError) as error:
            raise ValueError("has a damaged array header") from error

    @property
    def stored_shape(self) -> tuple[int, int]:
        """(rows, columns) in the order of the bytes."""
        return table_shape(self.shape[::-1] if self.is_fortran else self.shape, self.dtype)

    def needs_transposing(self, options: ReadOptions) -> bool:
        return self.stored_shape[0] > 1 and self.is_fortran != (options.layout == "columns")


@dataclass(frozen=True)
class ZipRows:
    """Rows of an open archive member. Reading it through to the end verifies its checksum."""

    member: IO[bytes]
    start: int
    dtype: np.dtype[Any]
    shape: tuple[int, int]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        first, stop, _ = rows.indices(self.shape[0])
        table = np.empty((stop - first, self.shape[1]), self.dtype)
        self.member.seek(self.start + first * self.shape[1] * self.dtype.itemsize)
        flat, step = table.reshape(-1).view(np.uint8), 1 << 20
        for start in range(0, flat.size, step):
            piece = flat[start : start + step]
            piece[:] = np.frombuffer(self.member.read(piece.size), np.uint8)
        return table


def read_raw(path: Path, options: ReadOptions) -> Records:
    """Open a file of nothing but samples."""
    assert options.samples is not None
    try:
        dtype = np.dtype(options.dtype)
    except (TypeError, SyntaxError):
        raise ValueError(f"{options.dtype!r} is not a type such as int16, '>i2' or float32") from None
    shape = table_shape((options.samples,), dtype)
    traces, rest = divmod(path.stat().st_size, options.samples * dtype.itemsize)
    if rest:
        raise ValueError(f"has {rest:,} bytes left after {traces} traces of {shape[1]:,} {dtype} samples")
    return Records(FileRows(path, 0, dtype, (traces, options.samples)))


def read_npy(path: Path, options: ReadOptions) -> Records:
    """Open an .npy file."""
    with path.open("rb") as file:
        header = Header.read(file)
    rows = FileRows(path, header.end, header.dtype, header.stored_shape)
    if header.needs_transposing(options):
        return Records(np.memmap(path, rows.dtype, "r", rows.start, rows.shape).T)
    return Records(rows)


def read_npz(path: Path, options: ReadOptions, closing: ExitStack) -> Records:
    """Open an .npz file."""
    if not zipfile.is_zipfile(path):
        raise ValueError("is truncated, or is not an .npz file")
    archive = closing.enter_context(zipfile.ZipFile(path))
    headers = {name[:-4]: _member_header(archive, name) for name in archive.namelist() if name[-4:] == ".npy"}

    def lookup(fact: str) -> NDArray[Any] | None:
        if fact not in headers:
            return None
        with archive.open(f"{fact}.npy") as member:
            return npy.read_array(member, allow_pickle=False)

    name = choose_array({name: header.shape for name, header in headers.items()}, options.dataset)
    entry = archive.getinfo(f"{name}.npy")
    rows = _member_rows(path, entry, closing.enter_context(archive.open(entry)), headers[name])
    if headers[name].needs_transposing(options):
        if math.prod(rows.shape) * rows.dtype.itemsize > LARGEST_LOADED:
            raise ValueError("holds over 4 GiB with one trace a column: save it with one trace a row")
        rows = rows[:].T
    return described(name, rows, lookup, options)


def _member_header(archive: zipfile.ZipFile, name: str) -> Header:
    with archive.open(name) as member:
        header = Header.read(member)
    if not header.dtype.hasobject:
        claimed = math.prod(header.shape) * header.dtype.itemsize
        check_size(claimed, archive.getinfo(name).file_size - header.end)
    return header


def _member_rows(path: Path, entry: zipfile.ZipInfo, member: IO[bytes], header: Header) -> Rows:
    shape = header.stored_shape
    if entry.compress_type != zipfile.ZIP_STORED or shape[1] <= BATCH_SAMPLES:
        return ZipRows(member, header.end, header.dtype, shape)
    # A long record is mapped in place. It follows the entry's 30 fixed bytes, name and extra field.
    with path.open("rb") as file:
        file.seek(entry.header_offset + 26)
        start = entry.header_offset + 30 + sum(struct.unpack("<2H", file.read(4)))
    return FileRows(path, start + header.end, header.dtype, shape)
