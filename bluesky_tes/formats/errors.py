"""What reading a file raises."""

import csv
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from .atomic import StrPath

# What the libraries under our readers raise on damaged data.
DAMAGE = (
    *(ValueError, OSError, KeyError, EOFError, RuntimeError),
    *(csv.Error, struct.error, zipfile.BadZipFile, zlib.error),
)


class FileFormatError(ValueError):
    """A file cannot be read as asked. The message names the file and the cause."""


@contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while reading it."""
    try:
        yield
    except FileFormatError:
        raise
    except DAMAGE as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise FileFormatError(f"{path}: {cause}") from error
