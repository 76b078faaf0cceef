"""Calibrations in HDF5: a group for each dataclass, a dataset for each array, attributes for the rest."""

from dataclasses import MISSING, fields, is_dataclass, replace
from typing import Any, get_args, get_type_hints

import h5py
import numpy as np

from ..analysis.calibration import Calibration
from ..analysis.notes import Note
from .atomic import StrPath, atomic_write
from .versions import Format, open_hdf5

FORMAT = Format("bluesky-tes calibration", 2)
LABELS = {"format", "format_version", "id", "note_codes"}


def save_calibration(calibration: Calibration, path: StrPath) -> None:
    """Write a calibration to an HDF5 file, which appears only once it is complete.

    Parameters
    ----------
    calibration
        What `calibrate` returned.
    path
        The file to write, such as "cal.h5". An earlier calibration there is replaced.

    Raises
    ------
    ValueError
        If `path` is an HDF5 file of another kind, which would be lost.
    """
    FORMAT.refuse_to_replace_another(path)
    with atomic_write(path) as scratch, h5py.File(scratch, "w") as file:
        write_calibration(calibration, file)


def load_calibration(path: StrPath) -> Calibration:
    """Read a calibration from a file.

    Parameters
    ----------
    path
        A file from `save_calibration`, or an HDF5 tag file, which holds the calibration that made it.

    Returns
    -------
    Calibration
        The calibration as it was saved, with the same `id`.

    Raises
    ------
    FileFormatError
        If the file is damaged, holds no calibration, or was written by a newer release.
    FileNotFoundError
        If there is no such file.
    """
    with open_hdf5(path) as file:
        return read_calibration(file.get("calibration", file))


def write_calibration(calibration: Calibration, group: h5py.Group) -> None:
    """Fill an empty HDF5 group with a calibration."""
    FORMAT.stamp(group)
    group.attrs["id"] = calibration.id
    group.attrs["note_codes"] = [getattr(note, "code", "") for note in calibration.notes]
    _write_fields(replace(calibration, notes=tuple(map(str, calibration.notes))), group)


def read_calibration(group: h5py.Group) -> Calibration:
    """Read what `write_calibration` wrote."""
    FORMAT.check(group)
    calibration = _read_fields(Calibration, group)
    codes = group.attrs.get("note_codes", [""] * len(calibration.notes))  # Version 1 has none.
    if len(codes) != len(calibration.notes):
        raise ValueError(f"has {len(codes)} note codes for {len(calibration.notes)} notes")
    notes = (Note(code, text) if code else text for code, text in zip(codes, calibration.notes, strict=True))
    calibration = replace(calibration, notes=tuple(notes))
    if calibration.id != group.attrs.get("id"):
        raise ValueError(
            "is a calibration that was damaged or edited by hand: its numbers no longer match its id. "
            "Calibrate again, or change the original with dataclasses.replace and save that"
        )
    return calibration


def _write_fields(value: Any, group: h5py.Group) -> None:
    for field in fields(value):
        member = getattr(value, field.name)
        if is_dataclass(member):
            _write_fields(member, group.create_group(field.name))
        elif isinstance(member, np.ndarray) and member.ndim:
            group.create_dataset(field.name, data=member, fletcher32=member.size > 0)
        else:
            group.attrs[field.name] = h5py.Empty("f") if member is None else member


def _read_fields(kind: type, group: h5py.Group) -> Any:
    """Build a dataclass. A field that is newer than the file takes its default."""
    hints = get_type_hints(kind)
    stored = (set(group) | set(group.attrs)) - LABELS
    if unknown := stored - set(hints):
        raise ValueError(f"{group.name} holds {min(unknown)!r}, which this release does not know: upgrade it")
    for field in fields(kind):
        if field.name not in stored and field.default is MISSING and field.default_factory is MISSING:
            raise ValueError(f"{group.name} lacks {field.name!r}")
    return kind(**{name: _read_member(group, name, hints[name]) for name in stored})


def _read_member(group: h5py.Group, name: str, hint: Any) -> Any:
    if name in group.attrs:
        value = group.attrs[name]
        if isinstance(value, h5py.Empty):
            return None
        value = np.asarray(value).tolist()
        return tuple(value) if isinstance(value, list) else value
    if isinstance(group[name], h5py.Dataset):
        return group[name][()]
    (kind,) = (option for option in (hint, *get_args(hint)) if is_dataclass(option))
    return _read_fields(kind, group[name])  # type: ignore[arg-type]
