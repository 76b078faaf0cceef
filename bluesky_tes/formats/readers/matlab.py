"""MATLAB file of version 4 to 7."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.named import Attributes, read_named_arrays
from ..arrays.stored import Array
from ..records import LARGEST_LOADED, Records, clip_over_range
from .source import Source

SUFFIXES = (".mat",)


def recognize(source: Source) -> bool:
    return source.head.startswith(b"MATLAB 5.0") or source.suffix == ".mat"


def read(source: Source) -> Records:
    from scipy.io import loadmat

    if source.path.stat().st_size > LARGEST_LOADED:
        raise ValueError("is over the limit of 4 GiB for this version of MATLAB file: save it with -v7.3")
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(source.path, appendmat=False, simplify_cells=True)
    except Exception as error:  # SciPy's parser raises whatever strange bytes lead it to.
        raise ValueError("is truncated, or is not a MATLAB file") from error
    records = read_named_arrays(_Workspace(variables), source.options)
    counts, clip_levels = clip_over_range(records.counts[:])  # A PicoScope writes Inf for over-range.
    return replace(records, counts=counts, clip_levels=clip_levels or records.clip_levels)


class _Workspace:
    """Variables as a `Container`. Fields of structures and entries of cell arrays become parts of a path."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._arrays: dict[str, NDArray[Any]] = {}
        self._texts: dict[str, dict[str, NDArray[Any]]] = {}
        for name, value in variables.items():
            if not name.startswith("__"):
                self._add(name, value)
        self.shapes = {name: array.shape for name, array in self._arrays.items()}

    def array(self, name: str) -> tuple[Array, bool]:
        return self._arrays[name], False

    def attributes(self, path: str) -> Attributes:
        return self._texts.get(path, {})

    def _add(self, name: str, value: Any) -> None:
        if isinstance(value, Mapping):
            for key, item in value.items():
                self._add(f"{name}/{key}", item)
        elif isinstance(value, str):
            group, _, leaf = name.rpartition("/")
            self._texts.setdefault(group, {})[leaf] = np.asarray(value)
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            for number, item in enumerate(value if isinstance(value, list) else value.flat, 1):
                self._add(f"{name}/{number}", item)
        elif (array := np.asarray(value)).dtype.kind in "iuf" and array.size:
            self._arrays[name] = array
