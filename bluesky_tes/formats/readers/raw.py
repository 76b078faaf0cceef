"""Raw binary."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays.stored import FileArray
from ..errors import warn
from ..options import describe_channel
from ..plausibility import FEWEST_ORDINARY, LONGEST_RECORD_HEADER, WILD_STEPS, hidden_record_length
from ..records import BATCH_SAMPLES, LazyRows, Records
from .source import Source

SUFFIXES = (".raw", ".bin", ".dat")
PROBED_RECORDS = 12


def recognize(source: Source) -> bool:
    """Any file can be raw binary, so this format is asked last."""
    return True


def read(source: Source) -> Records:
    options = source.options
    if options.dtype is None or options.samples is None:
        raise ValueError("is in no known format; for raw binary, give `dtype` and `samples`")
    dtype = _sample_type(options.dtype)
    channels = [str(number + 1) for number in range(options.interleaved or 1)]
    chosen = options.choose_channel(channels)
    start, skipped = options.header_bytes or 0, options.record_header_bytes or 0
    values = (options.samples + abs(options.skip_samples or 0)) * len(channels)
    size = source.path.stat().st_size - start
    record_bytes = skipped + values * dtype.itemsize
    if size <= 0:
        raise ValueError(f"holds nothing after a header of {start:,} bytes")
    if options.record_header_bytes is None and options.skip_samples is None:
        _check_for_headers(
            FileArray(source.path, start, dtype, (size // dtype.itemsize,)), values, len(channels)
        )
    traces, rest = divmod(size, record_bytes)
    if rest:
        raise ValueError(
            f"has {rest:,} bytes left after {traces:,} traces of {options.samples:,} {dtype.name} "
            "samples: check `dtype` and `samples`, and give `header_bytes` or `record_header_bytes` "
            "if it has headers"
        )
    stored = FileArray(source.path, start, np.dtype(np.uint8), (traces * record_bytes,))

    def load(first: int, stop: int) -> NDArray[Any]:
        records = stored[first * record_bytes : stop * record_bytes].reshape(-1, record_bytes)
        return records[:, skipped:].view(dtype)[:, chosen :: len(channels)]

    counts = LazyRows((traces, values // len(channels)), dtype, load)
    if options.header_bytes is None and traces >= 4:
        _check_first_record(counts)
    _check_byte_order(counts[:1][0, :4096])
    explanation = {"samples as": f"{dtype.name}, {'big' if dtype.str[0] == '>' else 'little'}-endian"}
    explanation |= {"channel": describe_channel(channels, chosen)} if options.interleaved else {}
    explanation |= (
        {"skipped": f"{start:,} bytes, and {skipped:,} before each trace"} if start or skipped else {}
    )
    return Records(counts, explanation=explanation, is_self_described=False)


def _sample_type(name: Any) -> np.dtype[Any]:
    try:
        dtype = np.dtype(name)
    except (TypeError, SyntaxError):
        dtype = None
    if dtype is None or dtype.kind not in "iuf":
        raise ValueError(f"`dtype` is a type of real number such as int16, '>i2' or float32, not {name!r}")
    return dtype


def _check_for_headers(stream: FileArray, values: int, channels: int) -> None:
    probed = min(PROBED_RECORDS * (values + LONGEST_RECORD_HEADER), BATCH_SAMPLES // 8)
    if length := hidden_record_length(stream[:probed], values, channels):
        header = (length - values) * stream.dtype.itemsize
        raise ValueError(
            f"has numbers far from the signal once in every {length:,}, as if a header stood before each "
            f"trace: give `record_header_bytes={header}`, or `record_header_bytes=0` if they are signal"
        )


def _check_first_record(counts: LazyRows) -> None:
    """A file header of just the size of some traces leaves no bytes over to give it away."""
    first, *others = (
        counts[row : row + 1][0, :4096].astype(float) for row in (0, *range(counts.shape[0])[-3:])
    )
    with np.errstate(all="ignore"):
        is_wild = np.abs(np.diff(first)).max(initial=0) > WILD_STEPS * np.ptp(others) > 0
    if is_wild and counts.shape[1] > FEWEST_ORDINARY:
        raise ValueError(
            "starts with numbers far from all its later ones: give the length of its header as "
            "`header_bytes`, or `header_bytes=0` if it has none"
        )


def _check_byte_order(samples: NDArray[Any]) -> None:
    if samples.dtype.kind != "f" and len(samples) >= 64:
        given, swapped = (np.abs(np.diff(one.astype(float))).mean() for one in (samples, samples.byteswap()))
        # A digitizer that leaves its low byte empty looks 256 times smoother when swapped, and is fine.
        if given > 20 * swapped and (samples.astype(np.int64) % 256).any():
            warn(
                f"raw samples look like noise as {samples.dtype.str}, "
                "and smooth in the other byte order: check `dtype`"
            )
