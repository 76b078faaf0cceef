"""Teledyne LeCroy waveform."""

import numpy as np

from .. import lecroy
from ..arrays.stored import FileArray
from ..records import Records, Rows
from .source import Source

SUFFIXES = (".trc",)


def recognize(source: Source) -> bool:
    return (
        lecroy.is_waveform(source.head) or source.suffix == ".trc"
    ) and lecroy.OLD_TEMPLATE not in source.head


def read(source: Source) -> Records:
    source.refuse_channel()
    size = source.path.stat().st_size if source.content is None else len(source.content)
    header = lecroy.parse_descriptor(source.head, size)
    counts: Rows
    if source.content is None:
        counts = FileArray(source.path, header.samples_at, header.dtype, header.shape)
        with source.path.open("rb") as file:
            file.seek(header.times_at.start)
            table = file.read(header.times_at.stop - header.times_at.start)
    else:
        counts = np.ndarray(header.shape, header.dtype, source.content, header.samples_at)
        table = source.content[header.times_at]
    return Records(
        counts,
        header.sample_interval,
        header.volts_per_count,
        header.offset,
        header.start_times_ps(table),
        header.clip_levels,
        header.first_trigger_ps,
    )
