"""Keysight Infiniium HDF5."""

from dataclasses import replace

import h5py
import numpy as np

from ..arrays.axes import array_records
from ..arrays.named import join
from ..inputs import natural_order
from ..options import describe_channel
from ..records import Records, start_times_ps
from .hdf5 import dataset_array, is_hdf5
from .source import Source

SUFFIXES = (".h5",)


def recognize(source: Source) -> bool:
    if not is_hdf5(source):
        return False
    with h5py.File(source.path, "r") as file:
        waveforms = file.get("Waveforms")
        return isinstance(waveforms, h5py.Group) and "XInc" in getattr(
            next(iter(waveforms.values()), None), "attrs", ()
        )


def read(source: Source) -> Records:
    if source.options.format and not recognize(source):
        raise ValueError("is not a Keysight HDF5 file")
    options = source.options
    waveforms = source.closing.enter_context(h5py.File(source.path, "r"))["Waveforms"]
    channels = sorted(waveforms, key=natural_order)
    if options.dataset:
        named = [name for name in channels if name in options.dataset]
        options = replace(options, channel=named[-1] if named else options.dataset)
    chosen = options.choose_channel(channels)
    group = waveforms[channels[chosen]]
    settings = {name: np.asarray(value).flat[0] for name, value in group.attrs.items()}
    if settings.get("XUnits", b"Second") not in (b"Second", "Second"):
        raise ValueError(f"its waveform {channels[chosen]} is not a trace in time")
    names = sorted(group, key=natural_order)
    if max(1, settings.get("NumSegments", 0)) > len(names):
        raise ValueError(
            f"is truncated: it claims {settings.get('NumSegments')} segments, and holds {len(names)}"
        )
    parts, starts = [], []
    for name in names:
        dataset = group[name]
        parts.append(array_records(dataset_array(dataset), replace(options, channel=None, samples=None)))
        starts.append(dataset.attrs.get("SegmentedTimeTag", 0.0) + dataset.attrs.get("SegmentedXOrg", 0.0))
    counts = join(parts, names).counts
    if counts.shape[1] != settings.get("NumPoints", counts.shape[1]):
        raise ValueError(f"claims {settings['NumPoints']:,} samples a trace, and holds {counts.shape[1]:,}")
    scale, offset = 1.0, 0.0
    # The results of the scope's functions are stored as volts.
    if counts.dtype.kind != "f" or not (counts[:1] % 1).any():
        scale = float(settings["YInc"])
        offset = float(settings.get("YOrg", 0)) - float(settings.get("YReference", 0)) * scale
    return Records(
        counts,
        float(settings["XInc"]),
        scale,
        offset,
        start_times_ps(np.ravel(starts)),
        clock_zero_ps=None,
        explanation={"channel": describe_channel(channels, chosen)},
    )
