"""The name and version that each of our HDF5 files carries."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py

from .atomic import StrPath
from .errors import reading


@dataclass(frozen=True)
class Format:
    """A kind of file, and the newest version of it that this release knows."""

    name: str
    version: int

    def stamp(self, group: h5py.Group) -> None:
        group.attrs.update(format=self.name, format_version=self.version)

    def refuse_to_replace_another(self, path: StrPath) -> None:
        """Raise if `path` is an HDF5 file of another kind, such as somebody's raw traces."""
        if Path(path).is_file() and h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                name = str(file.attrs.get("format", "other data"))
            if name != self.name:
                raise ValueError(f"{path}: holds {name}, which would be lost; choose another name")

    def check(self, group: h5py.Group) -> None:
        """Refuse another kind of file, or a newer version of this kind."""
        name = str(group.attrs.get("format", "something else"))
        if name != self.name:
            raise ValueError(f"holds {name}, not {self.name}")
        version = group.attrs["format_version"]
        if version > self.version:
            raise ValueError(
                f"has format version {version}, and this release reads up to {self.version}: "
                "upgrade bluesky-tes"
            )


@contextmanager
def open_hdf5(path: StrPath) -> Iterator[h5py.File]:
    """Open an HDF5 file for reading; errors in the block get its name."""
    Path(path).stat()  # A missing file is the usual FileNotFoundError.
    with reading(path):
        if not h5py.is_hdf5(path):
            raise ValueError("is not an HDF5 file")
        with h5py.File(path, "r") as file:
            yield file
