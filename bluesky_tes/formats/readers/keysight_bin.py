"""Keysight binary waveform."""

import numpy as np

from ..options import describe_channel
from ..records import Records, clip_over_range, decimal, start_times_ps
from .scope import require_library
from .source import Source

SUFFIXES = (".bin",)
SAMPLE_BUFFERS = (
    1,
    2,
    3,
)  # Normal, highest and lowest 32-bit floats. Others hold logic levels or histograms.
SECONDS_OR_UNKNOWN = (2, 0)


def recognize(source: Source) -> bool:
    return source.head.startswith((b"AG01", b"AG03", b"AG10"))


def read(source: Source) -> Records:
    require_library(source, "a Keysight waveform")
    from RigolWFM.agilent_agxx_bin import AgilentAgxxBin

    try:
        waveforms = AgilentAgxxBin.from_bytes(source.path.read_bytes()).waveforms
    except EOFError:
        raise ValueError("is truncated: it holds less than its header claims") from None
    except Exception as error:  # The generated parser raises whatever strange bytes lead it to.
        raise ValueError("does not have the header of a Keysight waveform") from error
    channels: dict[str, list] = {}
    for waveform in waveforms:  # Each segment of each channel is a waveform of its own.
        if waveform.buffers and waveform.buffers[0].data_header.buffer_type in SAMPLE_BUFFERS:
            label = waveform.wfm_header.waveform_label.strip() or "1"
            channels.setdefault(f"CH{label}" if label.isdecimal() else label, []).append(waveform)
    if not channels:
        raise ValueError("holds no analogue channel")
    names = list(channels)
    chosen = source.options.choose_channel(names)
    segments = channels[names[chosen]]
    headers = [segment.wfm_header for segment in segments]
    if any(len(segment.buffers) > 1 for segment in segments):
        raise ValueError("was taken in peak-detect mode, which keeps no samples: record in normal mode")
    if headers[0].x_units not in SECONDS_OR_UNKNOWN:
        raise ValueError(f"its waveform {names[chosen]} is not a trace in time")
    traces = [np.frombuffer(segment.buffers[0].data_raw, "<f4") for segment in segments]
    if len({*map(len, traces), *(header.n_pts for header in headers)}) > 1:
        raise ValueError("its segments differ in length, from one another or from what their headers claim")
    volts, clip_levels = clip_over_range(np.stack(traces))
    return Records(
        volts,
        decimal(headers[0].x_increment),
        1.0,
        start_times_ps=start_times_ps(np.array([header.time_tag + header.x_origin for header in headers])),
        clip_levels=clip_levels,
        clock_zero_ps=None,
        explanation={"channel": describe_channel(names, chosen)},
    )
