"""NumPy array."""

import tokenize
from dataclasses import dataclass
from typing import IO, Any, Self

import numpy as np
from numpy.lib import format as npy

from ..arrays.axes import array_records, check_rows_are_traces, without_times
from ..arrays.stored import FileArray
from ..records import Records
from ..settings import Settings
from .source import Source

SUFFIXES = (".npy",)


@dataclass(frozen=True)
class ArrayHeader:
    """What an .npy header says, and the position of the first byte after it."""

    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]
    end: int

    @classmethod
    def read(cls, file: IO[bytes]) -> Self:
        read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        try:
            return cls(*read(file), file.tell())
        except (SyntaxError, TypeError, tokenize.TokenError) as error:
            raise ValueError("has a damaged array header") from error

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape in the order of the bytes."""
        return self.shape[::-1] if self.is_fortran else self.shape


def recognize(source: Source) -> bool:
    return source.head.startswith(b"\x93NUMPY") or source.suffix == ".npy"


def read(source: Source) -> Records:
    if not source.head.startswith(b"\x93NUMPY"):
        raise ValueError("is not an .npy file, though its name says so")
    with source.path.open("rb") as file:
        header = ArrayHeader.read(file)
    if header.dtype.hasobject:
        raise ValueError("holds pickled Python objects, which are never loaded: save an array of numbers")
    array = FileArray(source.path, header.end, header.dtype, header.stored_shape)
    records = array_records(array, source.options, is_reversed=header.is_fortran)
    if not source.options.layout:
        check_rows_are_traces(records.counts)
    return without_times(records, source.options, Settings([]))
