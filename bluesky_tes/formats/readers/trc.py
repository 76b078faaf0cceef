"""Teledyne LeCroy waveform."""

from .. import lecroy
from ..arrays.stored import FileArray
from ..records import Records
from .source import Source

SUFFIXES = (".trc",)


def recognize(source: Source) -> bool:
    return (
        lecroy.is_waveform(source.head) or source.suffix == ".trc"
    ) and lecroy.OLD_TEMPLATE not in source.head


def read(source: Source) -> Records:
    source.refuse_channel()
    header = lecroy.parse_descriptor(source.head, source.path.stat().st_size)
    table = b""
    if size := header.times_at.stop - header.times_at.start:
        with source.path.open("rb") as file:
            file.seek(header.times_at.start)
            table = file.read(size)
    return Records(
        FileArray(source.path, header.samples_at, header.dtype, header.shape),
        header.sample_interval,
        header.volts_per_count,
        header.offset,
        header.start_times_ps(table),
        header.clip_levels,
        header.first_trigger_ps,
    )
