"""Run the compiled fit over traces: in segments, blocks and threads."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..errors import CalibrationError
from ..numba_start import start_numba
from ..traces import Traces
from .kernels.decimate import decimate
from .kernels.lanes import LANES
from .kernels.segments import PHOTON_FIELDS, SEGMENT_FIELDS, fit_segments
from .kernels.state import CLIPPED, GLITCH, Bytes, Tables, aligned_zeros, new_workspace, photon_capacity
from .model import WeightedCalibration
from .tables import build_tables

LEAST_BLOCK_SAMPLES, MOST_BLOCK_SAMPLES = 1 << 15, 1 << 19  # Averaged samples for a thread at a time.
# Tails fade within the overlap. A segment is long against that, yet short enough for a constant baseline.
SEGMENT_DECAYS, OVERLAP_DECAYS = 26, 5
NONSENSE_HEIGHTS = 1e6  # A segment whose samples average more photon heights than this is no signal.


@dataclass(frozen=True)
class Layout:
    """How each trace is cut into overlapping segments; all in averaged samples."""

    samples: int
    starts: Ints

    @classmethod
    def of(cls, traces: Traces, model: WeightedCalibration) -> "Layout":
        total = traces.samples // model.decimation
        template = model.template
        least = 2 * len(model.whitener)
        if total < least:
            needed = least * model.decimation
            raise CalibrationError(
                f"traces of {traces.samples} samples are too short: the fit needs {needed}"
            )
        decay = max(template.decay_time, 4 * template.rise_time) / (model.decimation * traces.sample_interval)
        decay = max(decay, least / OVERLAP_DECAYS)
        samples, overlap = min(total, round(SEGMENT_DECAYS * decay)), round(OVERLAP_DECAYS * decay)
        seams = -(-(total - samples) // (samples - overlap)) if samples < total else 0
        return cls(samples, np.linspace(0, total - samples, seams + 1).round().astype(np.int64))


@dataclass(frozen=True)
class SegmentFits:
    """The kernel's findings. Segments are numbered along a trace, then through the traces."""

    layout: Layout
    photons: dict[str, Floats]  # by PHOTON_FIELDS; times in averaged samples of the segment
    segments: dict[str, Floats]  # by SEGMENT_FIELDS
    faults: Ints  # rows of (segment, first sample, stop sample, flag)


def fit(
    traces: Traces,
    model: WeightedCalibration,
    polarity: int,
    threads: int | None = None,
    gain: Floats | None = None,
) -> SegmentFits:
    """Fit every segment on its own, so that nothing depends on batches or threads.

    `gain` is each trace's pulse height over that of the model, by which its signal is divided.
    """
    start_numba()
    layout = Layout.of(traces, model)
    total = max(len(traces) * len(layout.starts), 1)
    threads = min(threads or _cores(), math.ceil(total * layout.samples / LEAST_BLOCK_SAMPLES))
    turns = math.ceil(total * layout.samples / (threads * MOST_BLOCK_SAMPLES))
    tables = build_tables(model, traces.sample_interval, layout.samples)
    gain = np.ones(len(traces)) if gain is None else gain
    fitter = _BlockFitter(traces, model, tables, polarity, gain, layout, math.ceil(total / (threads * turns)))
    firsts = range(0, total, fitter.block)
    if threads == 1:
        blocks = list(map(fitter, firsts))
    else:
        with ThreadPoolExecutor(threads) as pool:
            blocks = list(pool.map(fitter, firsts))
    photons, segments, faults = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    return SegmentFits(
        layout,
        dict(zip(PHOTON_FIELDS, photons.T, strict=True)),
        dict(zip(SEGMENT_FIELDS, segments.T, strict=True)),
        faults,
    )


class _BlockFitter:
    """Fits the block that begins at a given segment, in scratch space that each thread keeps."""

    def __init__(
        self,
        traces: Traces,
        model: WeightedCalibration,
        tables: Tables,
        polarity: int,
        gain: Floats,
        layout: Layout,
        block: int,
    ) -> None:
        self.traces, self.model, self.tables, self.gain = traces, model, tables, gain
        self.polarity, self.layout, self.block = polarity, layout, block
        lowest, highest = traces.clip_levels or (-np.inf, np.inf)
        most_volts = NONSENSE_HEIGHTS * tables.height * layout.samples
        self.limits = float(lowest), float(highest), int(model.flat_samples), most_volts
        self._local = threading.local()

    def __call__(self, first: int) -> tuple[Floats, Floats, Ints]:
        layout, tables, local, decimation = self.layout, self.tables, self._local, int(self.model.decimation)
        if not hasattr(local, "work"):
            local.work = new_workspace(tables)
            local.photons = np.empty((self.block * photon_capacity(tables), len(PHOTON_FIELDS)))
            local.volts = aligned_zeros(self.block, tables.inside.size)
            local.scratch = aligned_zeros(layout.samples * decimation + 2 * LANES)
        segment = np.arange(first, min(first + self.block, len(self.traces) * len(layout.starts)))
        volts = local.volts[: segment.size]
        faults, segments = np.empty(volts.shape, np.uint8), np.empty((segment.size, len(SEGMENT_FIELDS)))
        gain = self.gain[segment // len(layout.starts)]
        # The signal above the calibrated baseline is divided by the gain.
        offset = tables.baseline + (self.polarity * self.traces.offset - tables.baseline) / gain
        scales = np.column_stack([self.polarity * self.traces.volts_per_count / gain, offset])
        counts, origins = self._raw(segment)
        decimate(
            counts, origins, (layout.samples, decimation), scales, self.limits, local.scratch, volts, faults
        )
        # The noise may or may not have changed with the gain. The weights allow for the worse case.
        trust = np.minimum(gain, 1)
        found = fit_segments(tables, local.work, volts, faults, trust, local.photons, segments)
        segments[:, 0] = tables.baseline + (segments[:, 0] - tables.baseline) * gain
        segments[:, 1] *= gain / trust
        photons = local.photons[:found].copy()
        photons[:, 0] += first
        flagged = np.flatnonzero(segments[:, -1])
        return photons, segments, _stretches(faults[flagged], segment[flagged])

    def _raw(self, segment: Ints) -> tuple[NDArray[Any], Ints]:
        """Return the block's samples, flat and uncopied if they allow it, and where each segment begins."""
        counts, decimation = self.traces.counts, self.model.decimation
        row, index = np.divmod(segment, len(self.layout.starts))
        start = self.layout.starts[index] * decimation
        if counts.flags.c_contiguous and counts.flags.aligned and counts.dtype in (np.int16, np.float32):
            flat, origins = np.asarray(counts).reshape(-1), row * counts.shape[1] + start
        else:
            length = self.layout.samples * decimation
            pieces = [counts[r, s : s + length] for r, s in zip(row, start, strict=True)]
            flat, origins = np.array(pieces, np.float32).reshape(-1), np.arange(segment.size) * length
        flat.flags.writeable = False  # Writable and read-only arrays would each be compiled for.
        return flat, origins


def _stretches(faults: Bytes, segment: Ints) -> Ints:
    """Turn per-sample flags into rows of (segment, first, stop, flag)."""
    found = []
    for flag in (CLIPPED, GLITCH):
        row, sample = np.nonzero(np.diff(faults & flag != 0, prepend=False, append=False))
        found.append(
            np.column_stack([segment[row[::2]], sample[::2], sample[1::2], np.full(row.size // 2, flag)])
        )
    return np.concatenate(found)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
