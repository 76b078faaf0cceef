"""NumPy archive."""

import math
import zipfile

import numpy as np
from numpy.lib import format as npy

from ..arrays.named import Attributes, read_named_arrays
from ..arrays.stored import Array, UncompressedZipArray, ZipArray
from ..records import Records, check_size
from .npy import ArrayHeader
from .source import Source

SUFFIXES = (".npz",)


def recognize(source: Source) -> bool:
    return source.head.startswith(b"PK\x03\x04") or source.suffix == ".npz"


def read(source: Source) -> Records:
    if not zipfile.is_zipfile(source.path):
        raise ValueError("is truncated, or is not an .npz file")
    archive = source.closing.enter_context(zipfile.ZipFile(source.path))
    if not any(name.endswith(".npy") for name in archive.namelist()):
        raise ValueError("is a ZIP archive of other files: unpack it, and give the folder")
    return read_named_arrays(_Archive(source, archive), source.options)


class _Archive:
    """The arrays of an .npz file, as a `Container`. Nothing is unpickled."""

    def __init__(self, source: Source, archive: zipfile.ZipFile) -> None:
        self._source, self._archive = source, archive
        self._headers = {
            name[:-4]: self._header(name) for name in archive.namelist() if name.endswith(".npy")
        }
        self.shapes = {
            name: header.shape for name, header in self._headers.items() if header.dtype.kind != "U"
        }

    def array(self, name: str) -> tuple[Array, bool]:
        header, entry = self._headers[name], self._archive.getinfo(f"{name}.npy")
        layout = header.end, header.dtype, header.stored_shape
        if header.dtype.hasobject:
            return np.empty(0, object), False
        if entry.compress_type == zipfile.ZIP_STORED:
            return UncompressedZipArray(self._source.path, entry, *layout), header.is_fortran
        return ZipArray(
            self._source.closing.enter_context(self._archive.open(entry)), *layout
        ), header.is_fortran

    def attributes(self, path: str) -> Attributes:
        facts = {}
        for name in () if path else self._headers.keys() - self.shapes.keys():
            with self._archive.open(f"{name}.npy") as member:
                facts[name] = npy.read_array(member, allow_pickle=False)
        return facts

    def _header(self, name: str) -> ArrayHeader:
        with self._archive.open(name) as member:
            header = ArrayHeader.read(member)
        if not header.dtype.hasobject:
            claimed = math.prod(header.shape) * header.dtype.itemsize
            check_size(claimed, self._archive.getinfo(name).file_size - header.end)
        return header
