"""What the fit makes of photons at known times, found by fitting traces drawn from the calibration."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import optimize

from ..arrays import Floats, Ints
from ..calibration import Calibration
from ..methods import analyze
from ..weighted.synthesis import synthesize

PROBES_PER_TRACE = 3  # Of each kind: pairs and lone photons.
TRACES_PER_ROUND = 600
PROBES_PER_ROUND = PROBES_PER_TRACE * TRACES_PER_ROUND
SLOTS = 2 * PROBES_PER_TRACE + 0.5  # The half keeps the probes clear of a trace's ends.
DECAYS_BETWEEN_PROBES = 3  # A probe's tail is then down to 5 % when the next one comes.


@dataclass(frozen=True, eq=False)
class Response:
    """The tags given for probe pairs, and for as many lone photons, each amid steady background light.

    Each tag is assigned to one true photon. Any two tags then come from a true pair or from a single
    photon, so the two kinds of probe account for all the pairs that a measurement counts.

    Attributes
    ----------
    separation
        The true separation of each probe pair.
    pair, lag
        For every two tags that come from the two photons of a probe pair: which pair, and their lag.
    split_lag
        The lag of every two tags that come from one lone photon.
    lone_tags
        The number of tags that come from each lone photon.
    """

    separation: Floats
    pair: Ints
    lag: Floats
    split_lag: Floats
    lone_tags: Ints

    @property
    def span(self) -> float:
        """The largest separation that was probed."""
        return float(self.separation.max())

    @cached_property
    def resolution(self) -> float:
        """The separation in seconds above which 90 % of pairs get two tags at least half as far apart."""
        apart = self.lag > self.separation[self.pair] / 2
        resolved = np.bincount(self.pair, apart, self.separation.size) > 0
        order = np.argsort(self.separation)
        return float(self.separation[order][np.cumsum(0.9 - resolved[order]).argmax()])

    @cached_property
    def stray(self) -> float:
        """The error in a pair's lag, in seconds, that 1 % of the pairs exceed."""
        errors = abs(self.lag - self.separation[self.pair])
        return float(np.quantile(errors, 0.99)) if errors.size else np.inf

    @classmethod
    def concatenate(cls, rounds: Sequence[Self]) -> Self:
        """Pool rounds of probes."""
        return cls(
            np.concatenate([part.separation for part in rounds]),
            np.concatenate([part.pair + index * PROBES_PER_ROUND for index, part in enumerate(rounds)]),
            np.concatenate([part.lag for part in rounds]),
            np.concatenate([part.split_lag for part in rounds]),
            np.concatenate([part.lone_tags for part in rounds]),
        )


def measure_response(calibration: Calibration, rate: float, span: float, rounds: int) -> Response:
    """Probe separations from 0 to `span`, evenly, amid `rate` photons a second. The result is repeatable."""
    return Response.concatenate([_round(_ById(calibration), rate, span, seed) for seed in range(rounds)])


class _ById:
    """A cache key that is the same for a calibration after it is saved and loaded."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration

    def __hash__(self) -> int:
        return hash(self.calibration.id)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ById) and self.calibration.id == other.calibration.id


@lru_cache(maxsize=512)
def _round(key: _ById, rate: float, span: float, seed: int) -> Response:
    calibration, rng = key.calibration, np.random.default_rng(seed)
    template = calibration.template
    spacing = span + DECAYS_BETWEEN_PROBES * max(template.decay_time, template.rise_time)
    duration = SLOTS * spacing
    # All traces share one time axis here, each after a lead-in that gives it earlier photons' tails.
    lead = float(template.time[-1]) + spacing
    period = lead + duration

    # Pairs and lone photons alternate. A small random shift spreads them between the samples.
    row, slot = np.divmod(np.arange(2 * PROBES_PER_ROUND), 2 * PROBES_PER_TRACE)
    places = row * period + lead + (slot + rng.uniform(0.65, 0.75, slot.size)) * spacing
    separation = (rng.permutation(PROBES_PER_ROUND) + rng.random(PROBES_PER_ROUND)) * span / PROBES_PER_ROUND
    total = TRACES_PER_ROUND * period
    background = rng.uniform(0, total, rng.poisson(rate * total))
    photons = np.concatenate([places[::2], places[::2] + separation, places[1::2], background])

    trace, time = np.divmod(photons, period)
    samples = round(duration / calibration.sample_interval)
    traces = synthesize(
        calibration, trace.astype(np.int64), time - lead, traces=TRACES_PER_ROUND, samples=samples, rng=rng
    )
    tags = analyze(traces, calibration)
    tagged = tags.trace * period + lead + tags.time
    seen = np.flatnonzero(time >= lead)
    source = seen[attribute(tagged, photons[seen], 2 * template.rise_time)]
    return _collect(separation, tagged, source)


def attribute(tagged: Floats, photons: Floats, reach: float) -> Ints:
    """Return the photon that each of the sorted tags comes from: one to one if possible, else the nearest.

    Tags and photons compete only within clusters that no gap longer than `reach` divides.
    """
    order = np.argsort(photons)
    photons = photons[order]
    events = np.sort(np.concatenate([tagged, photons]))
    begins = np.append(events[np.diff(events, prepend=-np.inf) > reach], np.inf)
    first_tag, first_photon = np.searchsorted(tagged, begins), np.searchsorted(photons, begins)
    tag_count, photon_count = np.diff(first_tag), np.diff(first_photon)
    source = np.arange(tagged.size) + np.repeat((first_photon - first_tag)[:-1], tag_count)
    for cluster in np.flatnonzero((tag_count != photon_count) & (tag_count > 0)):
        tags = np.arange(*first_tag[cluster : cluster + 2])
        # Include one more photon on each side, in case the cluster has none.
        nearby = np.arange(first_photon[cluster] - 1, first_photon[cluster + 1] + 1).clip(0, photons.size - 1)
        cost = (tagged[tags, None] - photons[nearby]) ** 2
        source[tags] = nearby[cost.argmin(axis=1)]
        rows, columns = optimize.linear_sum_assignment(cost[:, 1:-1])
        source[tags[rows]] = nearby[1:-1][columns]
    return order[source]


def _collect(separation: Floats, tagged: Floats, source: Ints) -> Response:
    """Find the lags among the tags of each probe. Photons are numbered: first, second, lone, background."""
    kind, probe = np.divmod(source, PROBES_PER_ROUND)
    rows = np.flatnonzero(kind < 3)
    label = probe + PROBES_PER_ROUND * (kind == 2)
    rows = rows[np.argsort(label[rows], kind="stable")]
    most = np.bincount(label[rows]).max(initial=2)
    early = np.concatenate([rows[:-step] for step in range(1, most)])
    late = np.concatenate([rows[step:] for step in range(1, most)])
    together, lag = label[early] == label[late], tagged[late] - tagged[early]
    paired, split = together & (kind[early] != kind[late]), together & (kind[early] == 2)
    lone_tags = np.bincount(probe[kind == 2], minlength=PROBES_PER_ROUND)
    return Response(separation, probe[early[paired]], lag[paired], lag[split], lone_tags)
