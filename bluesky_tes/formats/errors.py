"""What reading a file raises.

A message names an option as Python spells it, in backticks: "give `layout='columns'`". The command line
turns that into its own spelling, "give --layout columns".
"""

import csv
import gzip
import lzma
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..analysis.errors import AnalysisWarning
from .atomic import StrPath

# What the libraries under our readers raise on damaged data.
DAMAGE = (ValueError, OSError, KeyError, EOFError, RuntimeError, csv.Error, struct.error)
_collected: ContextVar[dict[str, None] | None] = ContextVar("collected warnings", default=None)


class FileFormatError(ValueError):
    """A file cannot be read as asked.

    The message names the file, the cause and, if there is one, the option that settles the doubt.
    """


@contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Turn whatever goes wrong while reading a file into a `FileFormatError` that names the file."""
    try:
        yield
    except FileFormatError:
        raise
    except (gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise FileFormatError(f"{path}: is truncated or damaged: {error}") from error
    except DAMAGE as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise FileFormatError(f"{path}: {cause}") from error


def warn(message: str) -> None:
    """Warn of a doubt that is too small for a refusal."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    else:
        collected[message] = None


@contextmanager
def collecting_warnings() -> Iterator[dict[str, None]]:
    """Collect what this thread gives to `warn`, each message once. Nobody would see a worker's warnings."""
    collected: dict[str, None] = {}
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def excerpt(text: str) -> str:
    """Quote the start of a file's text for a message, without its unprintable characters."""
    start = "".join(character if character.isprintable() else " " for character in text[:40])
    return f"'{start.strip()}{'...' if len(text) > 40 else ''}'"
