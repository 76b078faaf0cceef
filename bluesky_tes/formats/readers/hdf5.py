"""HDF5."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..arrays.named import Attributes, read_named_arrays
from ..arrays.stored import Array, FileArray, Key
from ..records import BATCH_SAMPLES, Records, check_size
from . import text
from .source import Source

SUFFIXES = (".h5", ".hdf5")
SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(source: Source) -> bool:
    """The signature may follow a block of other data, as in MATLAB's files."""
    return source.head.startswith(SIGNATURE) or (
        source.suffix not in text.SUFFIXES and h5py.is_hdf5(source.path)
    )


def recognize(source: Source) -> bool:
    return is_hdf5(source) or source.suffix in SUFFIXES


def read(source: Source) -> Records:
    if not is_hdf5(source):
        raise ValueError("is truncated, or is not an HDF5 file")
    file = source.closing.enter_context(h5py.File(source.path, "r"))
    if (kind := str(file.attrs.get("format"))).startswith("bluesky-tes"):
        raise ValueError(f"holds {kind}, not traces")
    return read_named_arrays(_File(file), source.options)


def dataset_array(dataset: h5py.Dataset) -> Array:
    """Return a dataset that was written whole, as an array that keeps nothing open between reads."""
    _check_written(dataset)
    if max(dataset.shape, default=0) > BATCH_SAMPLES and (start := dataset.id.get_offset()) is not None:
        return FileArray(Path(dataset.file.filename), start, dataset.dtype, dataset.shape)
    return _ClosedDataset(dataset)


class _ClosedDataset:
    """A dataset by name. Each open one takes kilobytes, and a file may have one for each trace."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._file, self._name = dataset.file, dataset.name
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __getitem__(self, key: Key) -> NDArray[Any]:
        return self._file[self._name][key]


class _File:
    """The datasets of an HDF5 file, as a `Container`."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._texts: dict[str, dict[str, NDArray[Any]]] = {}
        file.visititems(self._note)

    def array(self, name: str) -> tuple[Array, bool]:
        return dataset_array(self._file[name]), False

    def attributes(self, path: str) -> Attributes:
        facts = dict(self._texts.get(path, {}))
        attributes = self._file[path or "/"].attrs
        for name in attributes:
            with suppress(OSError, TypeError):  # h5py cannot read every type.
                facts[name] = np.asarray(attributes[name])
        return facts

    def _note(self, name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        group, _, leaf = name.rpartition("/")
        if item.dtype.kind in "SO" and item.size == 1:
            self._texts.setdefault(group, {})[leaf] = np.asarray(item[()])
        elif item.dtype == np.uint16 and item.attrs.get("MATLAB_class") == b"char":
            self._texts.setdefault(group, {})[leaf] = np.asarray("".join(map(chr, item[()].ravel()[:100])))
        elif item.dtype.kind in "iuf":
            self.shapes[name] = item.shape


def _check_written(dataset: h5py.Dataset) -> None:
    """HDF5 reads what was never written as zeros, which would pass for darkness."""
    if dataset.chunks:
        expected = np.prod(np.ceil(np.divide(dataset.shape, dataset.chunks)))
        if dataset.id.get_num_chunks() < expected:
            raise ValueError(f"{dataset.name} claims the shape {dataset.shape}, but was not all written")
    elif not dataset.is_virtual:
        check_size(dataset.nbytes, dataset.id.get_storage_size())
