"""Traces in an HDF5 file of a lab's own layout."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..options import ReadOptions
from ..records import BATCH_SAMPLES, FileRows, Records, Rows, check_size
from .named_arrays import choose_array, described, table_shape


@dataclass(frozen=True)
class DatasetRows:
    """Rows, or columns, of a dataset in an open file."""

    dataset: h5py.Dataset
    dtype: np.dtype[Any]
    shape: tuple[int, int]
    is_transposed: bool

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        if self.shape[0] == 1:
            return self.dataset[()].reshape(self.shape)[rows]
        return self.dataset[:, rows].T if self.is_transposed else self.dataset[rows]


def read_hdf5(path: Path, options: ReadOptions, closing: ExitStack) -> Records:
    """Open an HDF5 file."""
    file = closing.enter_context(h5py.File(path, "r"))
    if (kind := str(file.attrs.get("format"))).startswith("bluesky-tes"):
        raise ValueError(f"holds {kind}, not traces")
    name = choose_array(_shapes(file), options.dataset)
    dataset = file[name]
    return described(name, _rows(path, dataset, options), lambda fact: _lookup(dataset, fact), options)


def _shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    shapes = {}

    def note(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf":
            shapes[name] = item.shape or ()

    file.visititems(note)
    return shapes


def _rows(path: Path, dataset: h5py.Dataset, options: ReadOptions) -> Rows:
    shape = table_shape(dataset.shape or (), dataset.dtype)
    _check_written(dataset)
    if options.layout == "columns" and shape[0] > 1:
        return DatasetRows(dataset, dataset.dtype, (shape[1], shape[0]), is_transposed=True)
    if shape[1] > BATCH_SAMPLES and (start := dataset.id.get_offset()) is not None:
        return FileRows(path, start, dataset.dtype, shape)
    return DatasetRows(dataset, dataset.dtype, shape, is_transposed=False)


def _check_written(dataset: h5py.Dataset) -> None:
    """HDF5 reads what was never written as zeros, which would pass for darkness."""
    if dataset.chunks:
        expected = np.prod(np.ceil(np.divide(dataset.shape, dataset.chunks)))
        if dataset.id.get_num_chunks() < expected:
            raise ValueError(f"{dataset.name} claims the shape {dataset.shape}, but was not all written")
    elif not dataset.is_virtual:
        check_size(dataset.nbytes, dataset.id.get_storage_size())


def _lookup(dataset: h5py.Dataset, fact: str) -> NDArray[Any] | None:
    """Find a fact among the dataset's attributes, or else in the groups above it, nearest first."""
    item = dataset
    while True:
        if fact in item.attrs:
            return np.asarray(item.attrs[fact])
        if isinstance(item, h5py.Group) and isinstance(item.get(fact), h5py.Dataset):
            return np.asarray(item[fact])
        if item.name == "/":
            return None
        item = item.parent
