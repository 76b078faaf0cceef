"""Tektronix, Keysight and Rigol binaries, through the RigolWFM library."""

from pathlib import Path
from typing import Any

import numpy as np

from ..options import ReadOptions
from ..records import Records, decimal

LARGEST_FILE = 4 << 30
RAW_HINT = "for raw binary, give --dtype and --samples"


def is_vendor_file(path: Path, head: bytes) -> bool:
    """Recognise the formats that start like text."""
    return path.suffix.lower() in (".wfm", ".isf") or head.startswith((b":WFMP", b"<?xml"))


def read_vendor(path: Path, options: ReadOptions) -> Records:
    """Read one channel of a scope's binary file; each frame of a FastFrame capture is a trace."""
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"is over the limit of 4 GiB for a scope's file; {RAW_HINT}")
    first = _load(path, frame=0)
    if not first.channels:
        raise ValueError("holds no analogue channel")
    index = options.choose_channel([channel.name for channel in first.channels])
    channel = first.channels[index]
    volts, triggers = [channel.volts], [0.0]
    for number in range(1, first.frame_count):
        frame = _load(path, number)
        volts.append(frame.channels[index].volts)
        triggers.append(frame.frame_trigger_offset)
    return Records(
        np.stack(volts),
        decimal(channel.seconds_per_point),
        start_times_ps=np.rint(np.multiply(triggers, 1e12)).astype(np.int64) if any(triggers) else None,
        clock_zero_ps=None,
    )


def _load(path: Path, frame: int) -> Any:
    try:
        from RigolWFM import wfm
    except ImportError:
        raise ValueError(
            "is in none of the built-in formats: for a Tektronix, Keysight or Rigol file, "
            f"pip install 'bluesky-tes[scopes]'; {RAW_HINT}"
        ) from None
    try:
        model = wfm.detect_model(str(path))
    except wfm.Parse_WFM_Error:
        raise ValueError(f"is in no known format; {RAW_HINT}") from None
    try:
        return wfm.Wfm.from_file(str(path), model, frame=frame)
    except Exception as error:  # Its generated parsers raise whatever damaged bytes lead them to.
        raise ValueError(f"is truncated, damaged or of an unsupported kind: {error}") from error
