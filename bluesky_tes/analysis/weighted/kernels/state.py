"""The read-only tables and the scratch space that the kernels share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints
from ...tags import Flag

Singles = NDArray[np.float32]
Bytes = NDArray[np.uint8]

BLOCK = 16  # Loops start and end on multiples of this, which leaves vector code no remainder.
PHASES = 8  # Tabulated photon times per sample.
AMPLITUDE, TIME = 0, 1  # A photon's row.
VALUE, SLOPE, CURVATURE = 0, 1, 2  # A pulse and its derivatives by the photon's time.
OFFSET, YOUNG_TAIL, BACKGROUNDS = 0, 1, 3
CLIPPED, GLITCH, POOR_FIT = int(Flag.CLIPPED), int(Flag.GLITCH), int(Flag.POOR_FIT)


def padded(samples: int) -> int:
    return -(-samples // BLOCK) * BLOCK


class Tables(NamedTuple):
    pulse: Singles  # [phase, derivative, BLOCK + lead + samples after the photon]
    opening: Singles  # [(time - earliest) * PHASES, derivative, sample], while the whitener starts up
    whitener: Singles
    background: Singles  # [offset or tail, sample]
    finder: Singles  # centred taps
    finder_response: Singles  # to one photon, centred
    linearizer: Singles  # [output level from 0 to `highest`, (sum of pulses, gain)]
    highest: float
    samples: int
    lead: int  # samples by which a pulse begins before its time
    length: int  # samples in a whitened pulse
    core: int  # and those, in whole blocks, that hold nearly all its energy
    earliest: int  # photons before this time are left to the tails
    rise: float
    resolution: float
    jitter: float
    amplitude_noise: float
    leeway: float  # by which χ² is discounted where the template's imperfection outweighs the noise
    stiffness: float  # 1 / variance of the amplitude prior
    height: float
    baseline: float
    wander: float  # standard deviation of the baseline prior, in photon heights


class Fit(NamedTuple):
    """One hypothesis. The number of photons in it is passed beside it."""

    photons: Floats  # [photon, (amplitude, time)]
    target: Singles  # what the photons are to explain
    residual: Singles


class Solver(NamedTuple):
    weight: Singles  # per sample: the detector's gain, or 0 where the data are masked
    columns: Singles  # the weighted background shapes
    background: Floats  # their amplitudes
    shapes: Singles  # [photon, derivative, sample], weighted
    spans: Ints  # [photon, (first, stop)]: where its shapes are valid
    matrix: Floats  # the normal equations, then their Cholesky factor
    row_starts: Ints  # the first non-zero column of each row
    step: Floats


class Workspace(NamedTuple):
    best: Fit
    trial: Fit
    solver: Solver
    trial_solver: Solver  # shares the weights, and leaves the background as it is
    linear: Singles  # the segment with compression undone
    bumps: Singles  # the edge finder's output
    scratch: Singles  # for `correlate`
    running_sums: Floats  # [block, quantity], for the plateau test
    tried: Bytes  # per sample: moves that failed here since the fit last changed nearby
    faults: Bytes  # per sample: `Flag.CLIPPED` or `Flag.GLITCH`


def photon_capacity(tables: Tables) -> int:
    """The most photons in a segment: this bounds the work, whatever the input."""
    return min(32 + int(1.5 * tables.samples / tables.rise), 400)


def new_workspace(tables: Tables) -> Workspace:
    samples, photons = padded(tables.samples), photon_capacity(tables)
    unknowns = 2 * photons + BACKGROUNDS

    def rows(*shape: int) -> Singles:
        """Rows that start on a cache line, so that no vector load straddles two."""
        size = int(np.prod(shape, dtype=int)) * samples
        spare = np.zeros(size + BLOCK, np.float32)
        skip = -spare.ctypes.data // spare.itemsize % BLOCK
        return spare[skip : skip + size].reshape(*shape, samples)

    def solver(weight: Singles, backgrounds: int) -> Solver:
        return Solver(
            weight=weight,
            columns=rows(backgrounds),
            background=np.zeros(backgrounds),
            shapes=rows(photons, 3),
            spans=np.zeros((photons, 2), np.int64),
            matrix=np.zeros((unknowns, unknowns)),
            row_starts=np.zeros(unknowns, np.int64),
            step=np.zeros(unknowns),
        )

    weight = rows()
    return Workspace(
        best=Fit(np.zeros((photons, 2)), rows(), rows()),
        trial=Fit(np.zeros((photons, 2)), rows(), rows()),
        solver=solver(weight, BACKGROUNDS),
        trial_solver=solver(weight, 0),
        linear=rows(),
        bumps=rows(),
        scratch=np.zeros(samples + max(tables.finder.size, len(tables.whitener)), np.float32),
        running_sums=np.zeros((samples // BLOCK + 1, 4)),
        tried=np.zeros(samples, np.uint8),
        faults=np.zeros(samples, np.uint8),
    )
