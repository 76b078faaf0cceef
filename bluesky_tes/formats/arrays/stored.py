"""Arrays that stay in their file until a part of them is asked for."""

import math
import struct
import zipfile
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray
from zlib_ng import zlib_ng

from ..records import BATCH_SAMPLES, LARGEST_LOADED, check_size

Key = slice | tuple[int | slice, ...]


class Array(Protocol):
    """An array that takes integers and slices as indices. NumPy arrays and HDF5 datasets are such."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Key, /) -> NDArray[Any]: ...


class ContiguousArray(ABC):
    """An `Array` whose items lie one after another, with the last index running fastest."""

    def __init__(self, dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
        self.dtype, self.shape = dtype, shape

    def __getitem__(self, key: Key) -> NDArray[Any]:
        indices = (key,) if isinstance(key, slice) else key
        skipped = 0
        for axis, index in enumerate(indices):
            stride = math.prod(self.shape[axis + 1 :])
            if isinstance(index, slice):
                first, stop, _ = index.indices(self.shape[axis])
                rest = indices[axis + 1 :]
                if stop - first == self.shape[axis] and any(part != slice(None) for part in rest):
                    return self._whole()[indices]
                items = self._items(skipped + first * stride, (stop - first) * stride)
                return items.reshape(stop - first, *self.shape[axis + 1 :])[:, *rest]
            skipped += index * stride
        rest_shape = self.shape[len(indices) :]
        return self._items(skipped, math.prod(rest_shape)).reshape(rest_shape)

    @abstractmethod
    def _items(self, first: int, count: int) -> NDArray[Any]:
        """Return consecutive items."""

    @abstractmethod
    def _whole(self) -> NDArray[Any]:
        """Return the array, to take scattered items from it."""


class FileArray(ContiguousArray):
    """An array in a plain file, from byte `start` on."""

    def __init__(self, path: Path, start: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
        super().__init__(dtype, shape)
        self._path, self._start = path, start
        check_size(math.prod(shape) * dtype.itemsize, path.stat().st_size - start)

    def _items(self, first: int, count: int) -> NDArray[Any]:
        if count > BATCH_SAMPLES:
            return self._mapped(first, count)
        items = np.empty(count, self.dtype)
        with self._path.open("rb") as file:
            file.seek(self._start + first * self.dtype.itemsize)
            check_size(items.nbytes, file.readinto(items.view(np.uint8).data))
        return items

    def _whole(self) -> NDArray[Any]:
        return self._mapped(0, math.prod(self.shape)).reshape(self.shape)

    def _mapped(self, first: int, count: int) -> NDArray[Any]:
        # Mapped anew for each batch, since the touched pages of a lasting map would count as our memory.
        start = self._start + first * self.dtype.itemsize
        return np.asarray(np.memmap(self._path, self.dtype, "c", start, (count,)))


class ZipArray(ContiguousArray):
    """An array in a member of a ZIP archive, from byte `start` of the open `member` on.

    Reading it through to the end verifies its checksum.
    """

    def __init__(self, member: IO[bytes], start: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
        super().__init__(dtype, shape)
        self._member, self._start = member, start

    def _items(self, first: int, count: int) -> NDArray[Any]:
        items = np.empty(count, self.dtype)
        self._member.seek(self._start + first * self.dtype.itemsize)
        flat, step = items.view(np.uint8), 1 << 20
        for start in range(0, flat.size, step):
            piece = flat[start : start + step]
            piece[:] = np.frombuffer(self._member.read(piece.size), np.uint8)
        return items

    def _whole(self) -> NDArray[Any]:
        return self._loaded

    @cached_property
    def _loaded(self) -> NDArray[Any]:
        if math.prod(self.shape) * self.dtype.itemsize > LARGEST_LOADED:
            raise ValueError("holds over 4 GiB that can only be unpacked whole: save it with one trace a row")
        return self._items(0, math.prod(self.shape)).reshape(self.shape)


class UncompressedZipArray(FileArray):
    """An array in an uncompressed member of a ZIP archive, from byte `start` of the member on.

    It is read straight from the file, several times faster than through `zipfile`. Reading it in
    order to the end verifies its checksum.
    """

    def __init__(
        self, path: Path, entry: zipfile.ZipInfo, start: int, dtype: np.dtype[Any], shape: tuple[int, ...]
    ) -> None:
        with path.open("rb") as file:
            file.seek(entry.header_offset + 26)  # Here stand the lengths of the name and the extra field.
            file.seek(sum(struct.unpack("<2H", file.read(4))), 1)
            self._checksum = zlib_ng.crc32(file.read(start))
            super().__init__(path, file.tell(), dtype, shape)
        self._expected, self._verified = entry.CRC, 0

    def _items(self, first: int, count: int) -> NDArray[Any]:
        items = super()._items(first, count)
        if first <= self._verified < first + count:
            self._checksum = zlib_ng.crc32(items[self._verified - first :], self._checksum)
            self._verified = first + count
            if self._verified == math.prod(self.shape) and self._checksum != self._expected:
                raise ValueError("is damaged: the checksum of its samples is wrong")
        return items

    def _whole(self) -> NDArray[Any]:
        if self._verified < (size := math.prod(self.shape)):
            for first in range(self._verified, size, BATCH_SAMPLES):
                self._items(first, min(BATCH_SAMPLES, size - first))
        return super()._whole()
