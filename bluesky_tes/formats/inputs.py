"""From files, folders and globs to an ordered list of files."""

import errno
import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..analysis.errors import AnalysisWarning
from .atomic import StrPath
from .errors import FileFormatError, reading
from .options import ReadOptions
from .readers.registry import known_suffixes

Inputs = StrPath | Sequence[StrPath]

DIGITS = re.compile(r"\d+")
# LeCroy scopes start a file's name with an input, or with a function, memory or zoom trace.
LECROY_CHANNEL = re.compile(r"C[1-8](?=\D|\d{5})|[FMZ][1-8](?=(\D|\d{5}).*trc$)")
OTHER_CHANNEL = re.compile(r"(?<![a-z])(?:ch|chan|channel)[ _]?(0|[1-9]\d{0,2})(?!\d)", re.IGNORECASE)


def list_files(inputs: Inputs) -> list[str]:
    """Return the files of each input in turn; those of a folder or glob in natural order.

    They are strings, which for 400,000 files take a fraction of the memory of paths.
    """
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if not given:
        raise ValueError("no input was given")
    files = [file for entry in given for file in _expand(os.path.expanduser(entry))]  # noqa: PTH111
    if len(given) > 1:
        file, times = Counter(map(os.path.abspath, files)).most_common(1)[0]
        if times > 1:
            message = f"{file}: is among the inputs {times} times, and its traces count as often"
            warnings.warn(message, AnalysisWarning, stacklevel=2)
    return files


def one_channel(files: list[str], options: ReadOptions) -> tuple[list[str], ReadOptions]:
    """Keep one channel of files that are named for theirs; return the options left to apply."""
    channels = sorted({_channel(file) for file in files} - {""}, key=natural_order)
    # Unless a LeCroy scope wrote them, files named for one channel may hold several.
    is_lecroy = LECROY_CHANNEL.match(Path(files[0]).name) and (len(files) > 1 or _suffix(files[0]) == ".trc")
    if len(channels) < 2 and not (is_lecroy and options.channel is not None):
        return files, options
    with reading(Path(files[0]).parent):
        if options.channel is None:
            raise ValueError(f"holds files of the channels {', '.join(channels[:20])}: choose with `channel`")
        chosen = channels[options.choose_channel(channels)]
    return [file for file in files if _channel(file) == chosen], replace(options, channel=None)


def refuse_to_overwrite(output: StrPath | None, inputs: Sequence[StrPath]) -> None:
    """Raise if `output` is one of the files in `inputs`, under whatever name."""
    if output is not None and Path(output).exists():
        target = Path(output).stat()
        if any(os.path.samestat(target, Path(file).stat()) for file in inputs):
            raise ValueError(f"{output}: is also an input; choose another name for the output")


def _expand(entry: str) -> list[str]:
    if Path(entry).is_dir():
        return sorted(_folder_files(entry), key=natural_order)
    if Path(entry).exists():
        return [entry]
    matches = [match for match in glob.iglob(entry, recursive=True) if not Path(match).is_dir()]  # noqa: PTH207
    if not matches:
        cause = "no file matches" if glob.has_magic(entry) else "no such file or folder"
        raise FileNotFoundError(errno.ENOENT, cause, entry)
    return sorted(matches, key=natural_order)


def _folder_files(folder: str) -> list[str]:
    """Return the files of the commonest kind: notes and results often lie beside the traces."""
    with os.scandir(folder) as entries:
        files = [entry.path for entry in entries if not entry.name.startswith(".") and not entry.is_dir()]
    known = known_suffixes()
    kinds = Counter(suffix for suffix in map(_suffix, files) if suffix in known).most_common()
    if not kinds:
        raise FileFormatError(f"{folder}: holds no trace files of a known ending; name them with a glob")
    (suffix, count), *others = kinds
    if others and others[0][1] == count:
        raise FileFormatError(
            f"{folder}: holds as many {suffix} as {others[0][0]} files: choose with a glob such as "
            f"'{Path(folder, '*' + suffix)}'"
        )
    if others:
        left_out = ", ".join(f"{number} {kind}" for kind, number in others)
        message = f"{folder}: reading the {count} {suffix} files and leaving out {left_out}"
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return [file for file in files if _suffix(file) == suffix]


def _suffix(file: str) -> str:
    return "." + file.rpartition(".")[2].lower()


def _channel(file: str) -> str:
    name = file.rpartition(os.sep)[2]
    if match := LECROY_CHANNEL.match(name):
        return match[0]
    return f"CH{match[1]}" if (match := OTHER_CHANNEL.search(name)) else ""


def natural_order(file: str) -> str:
    """Sort trace2 before trace10, by putting each number's length in front of it."""

    def with_length(number: re.Match[str]) -> str:
        digits = number[0].lstrip("0")
        return f"{len(digits):02}{digits}"

    return f"{DIGITS.sub(with_length, file.lower())}\0{file}"
