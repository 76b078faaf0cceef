from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bluesky_tes import AnalysisWarning, Flag, LiveWindows, pulsed_statistics
from bluesky_tes.analysis.notes import code_of
from bluesky_tes.analysis.statistics.pulsed import count_flashes, select_flashes
from bluesky_tes.sim import CoherentLight, Flashes

SOURCES = {
    "coherent": (stats.poisson(1.5), {"mean": 1.5, "fano": 1, "g2": 1, "g3": 1}),
    "thermal": (stats.geom(0.4, loc=-1), {"mean": 1.5, "fano": 2.5, "g2": 2, "g3": 6}),
    "single photons": (stats.bernoulli(0.3), {"mean": 0.3, "fano": 0.7, "g2": 0, "g3": 0}),
}


@pytest.fixture
def flashes_of(tags_at):
    def build(numbers, **options):
        trace = np.repeat(np.arange(len(numbers)), numbers)
        time = np.random.default_rng(0).normal(3e-6, 10e-9, trace.size)
        return tags_at(trace, time, traces=len(numbers), **options)

    return build


@pytest.mark.parametrize("source", SOURCES)
def test_figures_follow_theory(source, flashes_of):
    law, theory = SOURCES[source]
    numbers = law.rvs(20_000, random_state=0)
    result = pulsed_statistics(flashes_of(numbers))
    assert result.flash_times == pytest.approx([3e-6], abs=1e-9)
    assert np.array_equal(result.photon_number, numbers)
    assert (
        abs(result.distribution - law.pmf(np.arange(numbers.max() + 1))) < 4 * result.distribution_error
    ).all()
    for name, value in theory.items():
        assert getattr(result, name) == pytest.approx(value, abs=3 * getattr(result, f"{name}_error"))


def test_errors_match_the_scatter_between_runs(flashes_of):
    runs = [pulsed_statistics(flashes_of(stats.poisson(1.5).rvs(2000, random_state=s))) for s in range(200)]
    for name in ("mean", "fano", "g2", "g3"):
        scatter = np.std([getattr(run, name) for run in runs])
        assert np.mean([getattr(run, f"{name}_error") for run in runs]) == pytest.approx(scatter, rel=0.15)


def test_two_flashes_a_trace_are_found_and_kept_apart(ideal_tags):
    result = pulsed_statistics(ideal_tags(Flashes((3e-6, 3.092e-6), mean=1), 3000))
    assert result.flash_times == pytest.approx([3e-6, 3.092e-6], abs=1e-9)
    assert len(result.trace) == 6000
    assert result.mean == pytest.approx(1, abs=0.04)


def test_an_amplitude_between_two_numbers_gets_low_confidence(flashes_of):
    numbers = np.tile([1, 2], 500)
    amplitude = np.random.default_rng(0).normal(1, 0.1, numbers.sum())
    amplitude[0] = 1.45
    confidence = pulsed_statistics(flashes_of(numbers, amplitude=amplitude)).confidence
    assert confidence[0] < 0.5
    assert np.median(confidence) > 0.999


def test_flashes_outside_live_time_are_not_counted_as_dark(flashes_of):
    live = LiveWindows(np.arange(100), np.zeros(100), np.where(np.arange(100) % 2, 10e-6, 3.02e-6))
    with pytest.warns(AnalysisWarning, match="50% of the flashes were not live"):
        result = pulsed_statistics(flashes_of(np.ones(100, int), live=live))
    assert result.trace.tolist() == list(range(1, 100, 2))
    assert result.mean == 1


def test_steady_light_has_no_flashes_unless_gated_by_hand(ideal_tags):
    tags = ideal_tags(CoherentLight(1e6), 3000)
    with pytest.raises(ValueError, match="no flash"):
        pulsed_statistics(tags)
    with pytest.warns(AnalysisWarning, match="steady background"):
        result = pulsed_statistics(tags, flash_times=5e-6, gate=2e-6)
    assert result.mean == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("options", "cause"), [({"gate": 0}, "positive gate"), ({"flash_times": 3.0}, "0 of 50 gates were live")]
)
def test_senseless_gates_are_refused(options, cause, flashes_of):
    with pytest.raises(ValueError, match=cause):
        pulsed_statistics(flashes_of(np.ones(50, int)), **options)


@pytest.mark.parametrize("options", [{"gate": 20e-9}, {"flash_times": 2.805e-6}], ids=["narrow", "early"])
def test_a_gate_that_cuts_into_the_flash_is_noted(options, flashes_of):
    with pytest.warns(AnalysisWarning, match="3.% of the flashes' photons fall just outside") as caught:
        pulsed_statistics(flashes_of(np.full(2000, 2)), **options)
    assert len(caught) == 1


def test_flashes_that_grow_brighter_are_noted(flashes_of):
    with pytest.warns(AnalysisWarning, match="the rate changes along the run"):
        pulsed_statistics(flashes_of(stats.poisson(np.linspace(1, 2, 4000)).rvs(random_state=0)))


def test_flashes_too_bright_for_the_fit_get_low_confidence(flashes_of):
    numbers = np.tile([1, 6], 100)
    flags = np.where(np.repeat(numbers, numbers) == 6, Flag.TOO_BRIGHT, 0).astype(np.uint8)
    result = count_flashes(flashes_of(numbers, flags=flags))
    assert np.array_equal(result.confidence <= 0.5, numbers == 6)
    assert np.array_equal(result.flags == Flag.TOO_BRIGHT, numbers == 6)
    assert "bright_flashes" in map(code_of, result.notes)


@pytest.mark.parametrize(("trailed", "is_misfit"), [(slice(1, None, 2), True), (slice(0, None, 3), False)])
def test_tags_that_trail_only_bright_flashes_lower_their_confidence(trailed, is_misfit, tags_at, calibration):
    numbers, late = np.tile([1, 4], 300), np.arange(600)[trailed]
    trace = np.concatenate([np.repeat(np.arange(600), numbers), late])
    time = np.repeat([3e-6, 4.2e-6], [numbers.sum(), late.size])
    result = count_flashes(
        replace(tags_at(trace, time, traces=600), calibration=calibration), flash_times=3e-6
    )
    assert np.array_equal(result.confidence < 0.6, (numbers == 4) & is_misfit)
    assert ("trailing_tags" in map(code_of, result.notes)) == is_misfit


def test_a_selection_of_empty_flashes_has_no_fano_factor(flashes_of):
    every = pulsed_statistics(flashes_of(np.tile([0, 2], 50)))
    empty = select_flashes(every, every.photon_number == 0)
    assert (len(empty.trace), empty.distribution.tolist(), empty.mean) == (50, [1], 0)
    assert np.isnan(empty.fano)
