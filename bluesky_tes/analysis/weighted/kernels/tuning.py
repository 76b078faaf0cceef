"""The numbers that steer the search for photons."""

from typing import NamedTuple


class Tuning(NamedTuple):
    seed_height: float = 0.6
    seed_stagger: float = 0.1
    hint_height: float = 0.33
    hint_excess: float = 0.25
    faint_energy: float = 25.0
    hopeless_chi2: float = 10.0
    reach: float = 4.0
    split: float = 0.2
    tolerance: float = 0.01
    sweep_tolerance: float = 0.2
    crowded: float = 0.2
    core_energy: float = 0.97
    extra_penalty: float = 1.5
    trial_tolerance: float = 0.3
    optimism: float = 3.0
    slack: float = 3.0
    longest_step: float = 0.5
    loose_time: float = 2.0
    crowded_time: float = 0.6
    tail_stiffness: float = 0.3
    shape_precision: float = 0.065
    least_scatter: float = 0.05
    least_wander: float = 0.02
    finder_length: float = 2.5
    most_finder_samples: int = 16
    finder_crowding: float = 0.03


TUNING = Tuning()
# A calibration of version 0.1 must give the tags that it gave, so it keeps the priors and moves of that time.
FIRST_TUNING = Tuning(
    seed_height=0.55,
    reach=3.0,
    extra_penalty=0.0,
    tail_stiffness=0.05,
    least_wander=0.04,
    most_finder_samples=1000,
)
