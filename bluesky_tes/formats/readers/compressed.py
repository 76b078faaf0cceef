"""A file of another format, packed with gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import shutil
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from ..records import OpenFile, Records
from .source import Source

SUFFIXES = (".gz", ".bz2", ".xz")
PACKERS = {
    b"\x1f\x8b\x08": gzip,
    b"\xfd7zXZ\x00": lzma,
    **{b"BZh%d1AY" % level: bz2 for level in range(1, 10)},
}


def recognize(source: Source) -> bool:
    return source.head.startswith(tuple(PACKERS))


def read(source: Source) -> OpenFile:
    from .opening import open_file

    packer = next((packer for mark, packer in PACKERS.items() if source.head.startswith(mark)), None)
    if packer is None:
        raise ValueError("is not packed with gzip, bzip2 or xz")
    # Unpacked to disk, since the other formats need to seek, and a run may not fit in memory.
    folder = source.closing.enter_context(
        TemporaryDirectory(prefix="bluesky-tes-", ignore_cleanup_errors=True)
    )
    unpacked = Path(folder, source.path.stem if source.suffix in SUFFIXES else source.path.name)
    try:
        with packer.open(source.path) as packed, unpacked.open("wb") as file:
            shutil.copyfileobj(packed, file)
    except EOFError:
        raise ValueError("is truncated: its packed data end too early") from None
    with unpacked.open("rb") as file:
        if file.read(16).startswith(tuple(PACKERS)):
            raise ValueError("is packed twice: unpack it first")
    opened = open_file(unpacked, source.options, source.closing)
    if isinstance(opened, Records):
        return replace(opened, explanation={**opened.explanation, "packed with": packer.__name__})
    return opened
