"""Saving and loading tags, in the format that the file's name asks for."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from ..analysis.tags import Tags
from .atomic import StrPath, atomic_write
from .errors import FileFormatError
from .ptu import write_ptu
from .tag_csv import write_csv
from .tag_hdf5 import FORMAT, read_hdf5, write_hdf5

Writer = Callable[[Iterable[Tags], Path], None]

WRITERS: dict[str, Writer] = {".csv": write_csv, ".h5": write_hdf5, ".hdf5": write_hdf5, ".ptu": write_ptu}


def save_tags(tags: Tags | Iterable[Tags], path: StrPath) -> None:
    """Write tags to a file, which appears only once it is complete.

    Parameters
    ----------
    tags
        Tags, or those of consecutive batches, which are written as they come.
    path
        Its ending chooses the format: ``.h5`` keeps everything, ``.csv`` has one row a photon, and
        ``.ptu`` is PicoQuant's T2.

    Raises
    ------
    ValueError
        If the ending is unknown, if `path` is an HDF5 file of another kind, or if the batches come from
        different methods or calibrations.
    """
    write = writer_for(path)
    with atomic_write(path) as scratch:
        write(_alike([tags] if isinstance(tags, Tags) else tags), scratch)


def load_tags(path: StrPath) -> Tags:
    """Read tags from a file.

    Parameters
    ----------
    path
        An HDF5 file from `save_tags`, from ``bluesky-tes analyze`` or from a run.

    Returns
    -------
    Tags
        The photons, with their live windows and their calibration.

    Raises
    ------
    FileFormatError
        If the file is damaged, holds no tags, was written by a newer release, or is CSV or PTU.
    FileNotFoundError
        If there is no such file.
    """
    if Path(path).suffix.lower() in (".csv", ".ptu"):
        raise FileFormatError(f"{path}: this format lacks the live windows; use tags saved as .h5")
    return read_hdf5(path)


def writer_for(path: StrPath) -> Writer:
    """Choose the format, or refuse the name."""
    suffix = Path(path).suffix.lower()
    if suffix not in WRITERS:
        raise ValueError(f"{path}: the name of a tag file ends in .csv, .h5 or .ptu")
    FORMAT.refuse_to_replace_another(path)
    return WRITERS[suffix]


def _alike(batches: Iterable[Tags]) -> Iterator[Tags]:
    makers = set()
    for tags in batches:
        makers.add((tags.method, tags.calibration and tags.calibration.id))
        if len(makers) > 1:
            raise ValueError("only tags made by one method with one calibration can share a file")
        yield tags
    if not makers:
        raise ValueError("there are no analysed traces to save")
