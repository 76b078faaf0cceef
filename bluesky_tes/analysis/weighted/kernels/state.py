"""The read-only tables and the scratch space that the kernels share."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints
from ...tags import Flag
from .lanes import LANES
from .tuning import Tuning

Singles = NDArray[np.float32]
Bytes = NDArray[np.uint8]

STRIDE = 4 * LANES  # Rows of samples are padded to a multiple of this.
PHASES = 8  # Tabulated photon times per sample.
AMPLITUDE, TIME = 0, 1  # A photon's row.
VALUE, SLOPE, CURVATURE = 0, 1, 2  # A pulse and its derivatives by the photon's time.
OFFSET, YOUNG_TAIL, OLD_TAIL, BACKGROUNDS = 0, 1, 2, 3
GRADIENT = BACKGROUNDS  # The column of `Equations.border` that holds the right-hand side.
RATIO, GAIN = 0, 1  # The curves of `Tables.saturation`.
DEGREE = 12  # Of those polynomials: within 0.1 % up to a knee of 2.5, and 1 % at 4.
CLIPPED, GLITCH, POOR_FIT = int(Flag.CLIPPED), int(Flag.GLITCH), int(Flag.POOR_FIT)


def padded(samples: int, multiple: int = LANES) -> int:
    return -(-samples // multiple) * multiple


def aligned_zeros(*shape: int) -> Singles:
    """Return an array that starts on a cache line, so that a load from a whole block straddles none."""
    spare = np.zeros(math.prod(shape) + LANES, np.float32)
    skip = -spare.ctypes.data // spare.itemsize % LANES
    return spare[skip : skip + math.prod(shape)].reshape(shape)


class Tables(NamedTuple):
    pulse: Singles  # [phase, derivative, LANES + lead + samples after the photon]
    opening: Singles  # [(time - earliest) * PHASES, derivative, sample], while the whitener starts up
    whitener: Singles  # its taps
    whitener_opening: Singles  # [input sample, output sample], while it starts up
    inside: Singles  # per sample: 1, or 0 in the padding
    background: Singles  # [offset or tail, sample]
    finder: Singles  # taps, padded at the end for `correlate`
    finder_response: Singles  # to one photon, centred; as long as the taps without their padding
    saturation: Singles  # [curve, power]: polynomials in 2 √(output / highest) - 1, highest power first
    memory_impulse: Singles  # the response of the detector's memory within a block, latest sample last
    memory_decays: Singles  # [pole, output sample]: what a pole's state gives to a block
    memory_intake: Singles  # [pole, input sample]: what a block adds to the state of a pole
    memory_kept: Floats  # [pole]: the share of that state that outlasts a block
    highest: float  # volts above the baseline at which the detector counts as saturated
    samples: int
    lead: int  # samples by which a pulse begins before its time
    length: int  # samples in a whitened pulse
    core: int  # and those, in whole blocks, that hold nearly all its energy
    fading: int  # and those that hold all but 0.2 % of it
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
    tuning: Tuning


class Fit(NamedTuple):
    """One hypothesis. The number of photons in it is passed beside it."""

    photons: Floats  # [photon, (amplitude, time)]
    background: Floats  # amplitudes of the offset and the tails; empty if they are held fixed
    target: Singles  # what the photons are to explain
    residual: Singles
    values: Singles  # [photon, sample from the first of its span]: its weighted pulse
    slopes: Singles  # likewise, within its core
    spans: Ints  # [photon, (first, stop)]


class Equations(NamedTuple):
    """The normal equations, then their factors. The photons' unknowns come first, then the background's."""

    band: Singles  # [unknown, unknown] of the photons: the upper triangle
    border: Singles  # [unknown, background or GRADIENT]
    ends: Ints  # where each row of the band ends
    pivots: Singles  # the diagonal; after `factorize`, the reciprocal pivots
    step: Singles
    units: Singles  # [unknown, lane], for `time_variances`


class Workspace(NamedTuple):
    best: Fit
    trial: Fit
    equations: Equations
    trial_equations: Equations
    weight: Singles  # per sample: the detector's gain, or 0 where the data are masked
    columns: Singles  # the weighted background shapes
    column_products: Floats  # [column, column]
    background_stiffness: Floats  # per column: 1 / variance of its prior
    linear: Singles  # the segment with the detector's response undone
    bumps: Singles  # the edge finder's output
    scratch: Singles  # for `pad`
    running_sums: Singles  # [quantity, block], for the plateau test
    variances: Singles  # per photon: of its time
    tried: Bytes  # per sample: moves that failed here since the fit last changed nearby
    faults: Bytes  # per sample: `Flag.CLIPPED` or `Flag.GLITCH`


def photon_capacity(tables: Tables) -> int:
    """Return the most photons in a segment: this bounds the work, whatever the input."""
    return min(32 + int(1.5 * tables.samples / tables.rise), 400)


def new_workspace(tables: Tables) -> Workspace:
    samples, photons = tables.inside.size, photon_capacity(tables)
    unknowns = padded(2 * photons + BACKGROUNDS)

    def fit(backgrounds: int) -> Fit:
        return Fit(
            photons=np.zeros((photons, 2)),
            background=np.zeros(backgrounds),
            target=aligned_zeros(samples),
            residual=aligned_zeros(samples),
            values=aligned_zeros(photons, padded(tables.length) + LANES),
            slopes=aligned_zeros(photons, tables.core),
            spans=np.zeros((photons, 2), np.int64),
        )

    def equations() -> Equations:
        return Equations(
            band=aligned_zeros(unknowns, unknowns),
            border=aligned_zeros(unknowns, LANES),
            ends=np.zeros(unknowns, np.int64),
            pivots=aligned_zeros(unknowns),
            step=aligned_zeros(unknowns),
            units=aligned_zeros(unknowns, LANES),
        )

    return Workspace(
        best=fit(BACKGROUNDS),
        trial=fit(0),
        equations=equations(),
        trial_equations=equations(),
        weight=aligned_zeros(samples),
        columns=aligned_zeros(BACKGROUNDS, samples),
        column_products=np.zeros((BACKGROUNDS, BACKGROUNDS)),
        background_stiffness=np.full(BACKGROUNDS, tables.tuning.tail_stiffness),
        linear=aligned_zeros(samples),
        bumps=aligned_zeros(samples),
        scratch=aligned_zeros(samples + 2 * padded(max(tables.finder.size, tables.whitener.size))),
        running_sums=aligned_zeros(4, padded(samples // LANES + 1) + LANES),
        variances=aligned_zeros(padded(photons)),
        tried=np.zeros(samples, np.uint8),
        faults=np.zeros(samples, np.uint8),
    )
