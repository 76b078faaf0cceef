"""Pulses on the grid of averaged samples."""

import numpy as np

from ..arrays import Floats, Ints
from ..template import Template
from .kernels.forward import add_pulses

PHASES = 64  # Tabulated photon times per averaged sample.


def sampled_pulse(pulse: Template, decimation: int, sample_interval: float, delay: Floats) -> Floats:
    """Return the averaged samples that come `delay` (in averaged samples) after a photon."""
    points = min(decimation, 8)
    within = (np.arange(points) + 0.5) / points - 0.5
    return pulse((delay[..., None] + within) * decimation * sample_interval).mean(axis=-1)


def delays_of(first: float, last: float, step: float) -> Floats:
    """Return ``[phase, sample]``: the delays, in averaged samples, that cover a pulse between two times."""
    return np.arange(np.floor(first / step) - 1, last / step + 3) - np.arange(PHASES)[:, None] / PHASES


def sum_of_pulses(
    table: Floats, delays: Floats, shape: tuple[int, ...], row: Ints, position: Floats, amplitude: Floats
) -> Floats:
    """Return rows of samples with a pulse at each position. `table` is the pulse at `delays_of`."""
    whole, phase = np.divmod(np.rint(position * PHASES).astype(np.int64), PHASES)
    total, first = np.zeros(shape), whole + int(delays[0, 0])
    add_pulses(
        np.ascontiguousarray(table), np.array(row, np.int64), first, phase, np.array(amplitude, float), total
    )
    return total


def tabulated(pulse: Template, decimation: int, sample_interval: float) -> tuple[Floats, Floats]:
    """Return the table and the delays for `sum_of_pulses`."""
    delays = delays_of(pulse.time[0], pulse.time[-1], decimation * sample_interval)
    # All phases of all samples are one evenly spaced row, along which an average is a convolution.
    fine = np.arange(delays.min() - 0.5, delays.max() + 0.51, 1 / PHASES)
    points = min(decimation, 8)
    box = np.zeros(PHASES + 1)
    box[np.rint((np.arange(points) + 0.5) / points * PHASES).astype(int)] = 1 / points
    means = np.convolve(pulse(fine * decimation * sample_interval), box, "valid")
    return means[np.rint((delays - delays.min()) * PHASES).astype(int)], delays
