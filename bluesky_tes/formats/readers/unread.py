"""Formats that are recognised only to say what to do instead."""

import re
import struct
from typing import NoReturn

from .source import Source

SUFFIXES = ()
AS_ARRAY = "and save the traces as .npz or HDF5"
PICKLE = f"is a Python pickle, which is never loaded: load it yourself {AS_ARRAY}"
ADVICE = {
    rb"trace,time_s,time_error_s,|PQTTTR": "holds tags, not traces",
    rb"lag_s,g2,": "holds a correlation, not traces",
    rb"TDS[mh]": f"is a National Instruments TDMS file, which is not read: open it with npTDMS {AS_ARRAY}",
    rb"root\x00": f"is a ROOT file, which is not read: open it with uproot {AS_ARRAY}",
    rb"\xd0\xcf\x11\xe0": "is an old Excel workbook, which is not read: save it as .xlsx or CSV",
    rb"CDF[\x01\x02\x05]": f"is a classic netCDF file, which is not read: open it with SciPy {AS_ARRAY}",
    rb"RIFF....WAVE": f"is a WAV file, which is not read: open it with SciPy {AS_ARRAY}",
    rb"ARROW1": "is a Feather table, which is not read: save it as Parquet or CSV",
    rb"SQLite format 3": "is an SQLite database, not a trace file",
    rb"SPBX?[DV]": "is an Owon waveform, which is not read: export it as CSV",
    rb"DRS\dTIME": f"is a DRS4 file, which is not read: convert it {AS_ARRAY}",
    rb'\{\s*"FileFormat":\s*"OFF"': "is an OFF file, which holds no traces: give the LJH file",
    rb'\s*[\[{]\s*["\[{]': f"is JSON, which is not read: load it in Python {AS_ARRAY}",
    rb"\x80[\x04\x05]\x95....\x00{4}": PICKLE,
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": "is an archive: unpack it, and give the folder",
    rb"\x89PNG|\xff\xd8\xff[\xe0\xe1\xdb]|GIF8[79]a|%PDF-": "is a picture or a document, not a trace file",
}
BY_SUFFIX = {
    ".ibw": f"is an Igor wave, which is not read: open it with igor2 {AS_ARRAY}",
    ".psdata": "is a PicoScope project, which is not read: export it as CSV or .mat",
    ".ods": "is an OpenDocument spreadsheet, which is not read: save it as .xlsx or CSV",
    **dict.fromkeys((".pkl", ".pickle"), PICKLE),
}
MARKS = [(re.compile(mark, re.DOTALL), advice) for mark, advice in ADVICE.items()]
WAVEDUMP_HEADER = 24  # Six 32-bit words: bytes in the record, board, pattern, channel, event, time.


def recognize(source: Source) -> bool:
    return _advice(source) is not None


def read(source: Source) -> NoReturn:
    raise ValueError(_advice(source) or "is in no known format")


def _advice(source: Source) -> str | None:
    marked = next((advice for mark, advice in MARKS if mark.match(source.head)), None)
    return marked or BY_SUFFIX.get(source.suffix) or _wavedump_advice(source)


def _wavedump_advice(source: Source) -> str | None:
    """WaveDump's binary files state neither the type of their samples nor their scale."""
    if len(source.head) < WAVEDUMP_HEADER or source.suffix != ".dat":
        return None
    record, board, _, channel = struct.unpack_from("<4I", source.head)
    if record <= WAVEDUMP_HEADER or board > 31 or channel > 63 or source.path.stat().st_size % record:
        return None
    size = record - WAVEDUMP_HEADER
    return (
        f"looks like CAEN WaveDump binary: give `record_header_bytes={WAVEDUMP_HEADER}` with "
        f"`dtype='uint16'` and `samples={size // 2}`, or for an x742 board "
        f"with `dtype='float32'` and `samples={size // 4}`"
    )
