"""The numbers that steer the fit. docs/equations.md shows where each enters.

They are data, so that `benchmarks/tuning.py` can change them without compiling. That sweep halves and
doubles each, and counts missed and false photons; docs/equations.md has its results.
"""

import math
from typing import NamedTuple


class Tuning(NamedTuple):
    # The priors, which decide what the best fit is.
    least_scatter: float = 0.05  # Photons. A narrower prior on amplitudes turns model errors into photons.
    least_wander: float = 0.02  # Photon heights: likewise for the baseline. Wider, it drifts in pile-up.
    moved_wander: float = 0.15  # Photon heights: the prior of a baseline that is not the calibrated one.
    tail_stiffness: float = 0.3  # 1 / variance of an earlier photon's tail, in photon heights.
    extra_penalty: float = 0.5  # χ² for each photon, beyond its prior odds. It evens out missed and false.
    shape_precision: float = 0.065  # Rms share by which real pulses depart from their template.

    # The edge finder, and where moves are tried.
    finder_length: float = 2.5  # Rise times either side of the edge,
    most_finder_samples: int = 16  # but no more samples than this, which is one block.
    finder_crowding: float = 0.03  # Photons per rise time that the finder expects around the one it finds.
    seed_height: float = 0.6  # Photons in a bump that gets a seed. Lower ones are left to the moves.
    seed_stagger: float = 0.0  # Samples between seeds on one bump. Only the tags of version 0.1 depend on it.
    hint_height: float = 0.33  # Photons in a bump of the residual that is worth a trial: 3 to 4 σ.
    hint_excess: float = 0.25  # Photons too many or too few near a tag that are worth a trial.
    faint_energy: float = 25.0  # χ². A photon with less of its pulse in view may be there by default only.
    reach: float = 4.0  # Rise times within which a move refits the neighbours.
    split: float = 0.2  # Rise times either side of a photon at which its two halves start.

    # Newton's method. These set the speed, and hardly the result.
    tolerance: float = 0.01  # χ² a photon that a last step may leave: a tenth of a standard deviation.
    crowded: float = 0.2  # Photons per rise time above which the early sweeps are refined only to
    sweep_tolerance: float = 0.2  # this χ² a photon.
    trial_tolerance: float = 0.3  # χ², for a move.
    optimism: float = 3.0  # A trial is given up if this many times the gain of its next step would not pay.
    core_energy: float = 0.97  # The share of a whitened pulse that counts for the curvature.
    longest_step: float = 0.5  # Rise times; the pulse's slope holds no further.
    loose_time: float = 2.0  # Rise times that a step may take where the data say nothing,
    crowded_time: float = 0.6  # and between unresolved photons.


TUNING = Tuning()
# A calibration of version 0.1 must give the tags that it gave, so it keeps the priors and moves of that time.
FIRST_TUNING = Tuning(
    least_wander=0.04,
    moved_wander=0.0,
    tail_stiffness=0.05,
    extra_penalty=0.0,
    most_finder_samples=1000,
    seed_height=0.55,
    seed_stagger=0.1,
    reach=3.0,
    crowded=math.inf,
    core_energy=0.998,
)
