"""The estimators, on the tags of a perfect detector."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from bluesky_tes import (
    G2,
    AnalysisWarning,
    G2Accumulator,
    LiveWindows,
    Tags,
    analyze,
    cross_correlation,
    g2,
    g3,
)
from bluesky_tes.analysis.notes import code_of
from bluesky_tes.analysis.statistics.steadiness import MOST_ENTRIES, exposure, unsteady_notes
from bluesky_tes.sim import CoherentLight, Detector, Flashes, SingleEmitter, ThermalLight

SOURCES = {
    "coherent": (CoherentLight(1e6), lambda lag: 1 + 0 * lag),
    "thermal": (ThermalLight(1e6, 300e-9), lambda lag: 1 + np.exp(-2 * lag / 300e-9)),
    "emitter": (SingleEmitter(8e5, 300e-9), lambda lag: 1 - np.exp(-lag / 300e-9)),
}


def chi_squared(value, error, truth):
    return np.mean(((value - truth) / error) ** 2)


def live_times(tags, trace):
    return tags.time[tags.is_live & (tags.trace == trace)]


def test_pairs_match_brute_force(ideal_tags, ragged_windows):
    tags = ideal_tags(CoherentLight(3e6), 200, live=ragged_windows(200))
    lags = [b - a for trace in range(200) for a, b in itertools.combinations(live_times(tags, trace), 2)]
    assert np.array_equal(g2(tags).pairs, np.histogram(lags, np.arange(41) * 25e-9)[0])


def test_pairs_cross_the_seams_of_a_long_record(ideal_tags):
    tags = ideal_tags(CoherentLight(1e6), 1, duration=1e-3)
    lags = (tags.time - tags.time[:, None])[np.triu_indices(len(tags), 1)]
    curve = g2(tags)
    assert np.array_equal(curve.pairs, np.histogram(lags, np.arange(41) * 25e-9)[0])
    assert curve.expected == pytest.approx(tags.rate**2 * 25e-9 * (1e-3 - curve.lag), rel=1e-9)


def test_expected_pairs_match_the_overlap_of_the_live_mask(ideal_tags, ragged_windows):
    tags = ideal_tags(CoherentLight(1e6), 30, live=ragged_windows(30))
    step = 2e-9
    trace, time = np.meshgrid(np.arange(30), np.arange(step / 2, 10e-6, step), indexing="ij")
    mask = (tags.live.index(trace.ravel(), time.ravel()) >= 0).reshape(30, -1)
    overlap = [np.sum(mask[:, :-shift] & mask[:, shift:]) * step for shift in range(25, 2500, 50)]
    curve = g2(tags, bin_width=100e-9, max_lag=5e-6)
    assert curve.expected == pytest.approx(tags.rate**2 * 100e-9 * np.array(overlap), rel=5e-3)


@pytest.mark.parametrize("source", SOURCES)
def test_light_follows_its_theory_despite_gaps(source, ideal_tags, ragged_windows):
    light, theory = SOURCES[source]
    curve = g2(ideal_tags(light, 20_000, live=ragged_windows(20_000)))
    assert chi_squared(curve.g2, curve.error, theory(curve.lag)) < 1.7
    assert curve.error.max() < 0.06


@pytest.mark.parametrize(("traces", "duration"), [(300, 10e-6), (1, 3e-3)], ids=["short", "long"])
def test_errors_hold_where_pairs_share_photons(traces, duration, ideal_tags):
    runs = [ideal_tags(ThermalLight(5e6, 1e-6), traces, seed=seed, duration=duration) for seed in range(60)]
    curves = [g2(tags, bin_width=250e-9) for tags in runs]
    scatter = np.std([curve.g2 for curve in curves], axis=0, ddof=1)
    poisson = np.sqrt(curves[0].pairs) / curves[0].expected
    assert np.mean([curve.error for curve in curves], axis=0) == pytest.approx(scatter, rel=0.25)
    assert (scatter > 2 * poisson).all()


def test_two_thirds_of_bins_lie_within_one_error(ideal_tags):
    curves = [g2(ideal_tags(CoherentLight(1e6), 1000, seed=seed)) for seed in range(50)]
    assert np.mean([abs(curve.g2 - 1) < curve.error for curve in curves]) == pytest.approx(0.68, abs=0.03)


@pytest.mark.parametrize("method", ["weighted", "paper"])
@pytest.mark.parametrize("duration", [10e-6, 130e-6])
def test_batches_and_merged_accumulators_equal_one_call(method, duration, ideal_tags):
    light = CoherentLight(2 / duration)
    batches = [ideal_tags(light, n, seed=n, duration=duration, method=method) for n in (700, 1, 333, 90)]
    first, second = G2Accumulator(), G2Accumulator()
    for accumulator, tags in zip([first, first, second, second], batches, strict=True):
        accumulator.add(tags)
    first.merge(second)
    merged, whole = first.result(), g2(Tags.concatenate(batches))
    for column in ("pairs", "expected", "g2", "error"):
        assert getattr(merged, column) == pytest.approx(getattr(whole, column), rel=1e-9)


def test_runs_at_different_rates_merge_without_false_bunching(ideal_tags):
    runs = [g2(ideal_tags(CoherentLight(rate), 10_000)) for rate in (3e5, 1e6)]
    merged = G2.merge(runs)
    assert merged.g2.mean() == pytest.approx(1, abs=0.01)
    assert np.array_equal(merged.pairs, runs[0].pairs + runs[1].pairs)
    assert (merged.error < runs[1].error).mean() > 0.9


def test_unlike_things_do_not_merge(ideal_tags):
    tags = ideal_tags(CoherentLight(1e5), 100)
    accumulator = G2Accumulator()
    accumulator.add(tags)
    with pytest.raises(ValueError, match="one method"):
        accumulator.add(replace(tags, method="paper"))
    with pytest.raises(ValueError, match="same bins"):
        accumulator.merge(G2Accumulator(bin_width=50e-9))
    with pytest.raises(ValueError, match="same bins"):
        G2.merge([g2(tags), g2(tags, bin_width=50e-9)])


@pytest.mark.parametrize(("width", "lag"), [(0, 1e-6), (25, 1e-6), (np.nan, 1e-6), (1e-12, 1.0)])
def test_senseless_bins_are_refused(width, lag):
    with pytest.raises(ValueError, match="bin"):
        G2Accumulator(bin_width=width, max_lag=lag)


def test_lags_beyond_the_trace_are_nan(ideal_tags):
    curve = g2(ideal_tags(CoherentLight(1e6), 100), bin_width=1e-6, max_lag=15e-6)
    assert np.isnan(curve.g2).tolist() == 10 * [False] + 5 * [True]


@pytest.mark.parametrize(("rate", "traces", "note"), [(0, 100, "no photons"), (1e6, 3, "too short")])
def test_too_little_light_is_noted(rate, traces, note, ideal_tags):
    with pytest.warns(AnalysisWarning, match=note):
        g2(ideal_tags(CoherentLight(rate), traces))


@pytest.mark.parametrize("estimator", [g2, g3])
@pytest.mark.parametrize(
    ("times", "traces", "duration"),
    [((3e-6,), 200, 10e-6), (tuple(np.arange(500) * 10e-6), 1, 5e-3)],
    ids=["triggered", "free-running"],
)
def test_pulsed_light_is_noticed(estimator, times, traces, duration, ideal_tags):
    with pytest.warns(AnalysisWarning, match="pulsed"):
        estimator(ideal_tags(Flashes(times, mean=4), traces, duration=duration))


def test_the_papers_estimator_reproduces_the_authors_curve(recorded, tags_at):
    fits = np.load(recorded / "tes" / "cw_results.npz")
    count, window = len(fits["t1"]), 7.748e-6
    # Only the length of their window is known, so each pair is put anywhere inside it.
    lag = np.minimum(abs(fits["t2"] - fits["t1"]), 0.999 * window)
    first = np.random.default_rng(0).uniform(0, window - lag)
    amplitude = np.concatenate([fits["a1"], fits["a2"]])
    trace, time = np.tile(np.arange(count), 2), np.concatenate([first, first + lag])
    curve = g2(tags_at(trace, time, traces=count, duration=window, method="paper", amplitude=amplitude))
    assert curve.g2[0] == pytest.approx(3.8, abs=0.1)
    assert curve.g2[1:4].mean() == pytest.approx(0.5, abs=0.05)
    assert curve.g2[6:].mean() == pytest.approx(0.99, abs=0.01)


def test_the_papers_estimator_takes_only_two_whole_photons(tags_at):
    trace = np.array([0, 0, 1, 1, 2, 2, 2, 3])
    time = np.array([1.0, 1.5, 4.0, 4.5, 6.0, 6.5, 7.0, 9.0]) * 1e-6
    amplitude = np.array([1, 0.5, 1, 0.49, 1, 1, 1, 1])
    tags = tags_at(trace, time, traces=4, method="paper", amplitude=amplitude)
    curve = g2(tags, bin_width=1e-6, max_lag=10e-6)
    assert curve.pairs.tolist() == [1] + 9 * [0]
    assert curve.expected == pytest.approx(0.2 * (1 - curve.lag / 10e-6))
    assert curve.error[0] == pytest.approx(1 / curve.expected[0])


def test_cross_pairs_match_brute_force(ideal_tags, ragged_windows):
    a, b = (ideal_tags(CoherentLight(3e6), 100, seed=s, live=ragged_windows(100, s)) for s in (1, 2))
    lags = [late - early for i in range(100) for early in live_times(a, i) for late in live_times(b, i)]
    assert np.array_equal(cross_correlation(a, b).pairs, np.histogram(lags, np.arange(-40, 41) * 25e-9)[0])


def test_a_beam_splitter_shows_the_dip_at_the_cable_delay(tags_at, ragged_windows):
    light, theory = SOURCES["emitter"]
    rng, traces = np.random.default_rng(0), 100_000
    trace, time = light.arrivals(rng, traces, -1e-6, 10e-6)
    reflected = rng.random(trace.size) < 0.3
    a = tags_at(trace[reflected], time[reflected], traces=traces, live=ragged_windows(traces, 1))
    b = tags_at(trace[~reflected], time[~reflected] + 200e-9, traces=traces, live=ragged_windows(traces, 2))
    curve = cross_correlation(a, b)
    assert chi_squared(curve.g2, curve.error, theory(abs(curve.lag - 200e-9))) < 1.5
    assert curve.error.max() < 0.06


def test_cross_correlation_needs_two_matching_detectors(ideal_tags):
    tags = ideal_tags(CoherentLight(1e5), 30)
    with pytest.raises(ValueError, match="30 and 31"):
        cross_correlation(tags, ideal_tags(CoherentLight(1e5), 31))
    with pytest.raises(ValueError, match="two detectors"):
        cross_correlation(tags, tags)


def test_triples_match_brute_force(ideal_tags, ragged_windows):
    tags = ideal_tags(CoherentLight(3e6), 100, live=ragged_windows(100))
    lags = np.diff([t for trace in range(100) for t in itertools.combinations(live_times(tags, trace), 3)])
    assert np.array_equal(g3(tags).triples, np.histogram2d(*lags.T, np.arange(11) * 100e-9)[0])


@pytest.mark.parametrize("shape", ["whole", "ragged", "long"])
def test_g3_of_thermal_light_follows_its_theory(shape, ideal_tags, ragged_windows):
    traces, duration = (1, 0.05) if shape == "long" else (8000, 10e-6)
    live = ragged_windows(traces) if shape == "ragged" else None
    result = g3(ideal_tags(ThermalLight(1e6, 300e-9), traces, duration=duration, live=live))
    coherence = -np.diff(np.exp(-2 * np.arange(11) / 3)) * 3 / 2  # |g1|², averaged over each bin
    theory = 1 + coherence + coherence[:, None] + 3 * coherence * coherence[:, None]
    assert chi_squared(result.g3, result.error, theory) < 2
    assert result.g3.mean() == pytest.approx(theory.mean(), rel=0.04)


def test_a_gap_of_no_length_leaves_the_expected_triples_alone(ideal_tags):
    tags = ideal_tags(CoherentLight(1e6), 30)
    halves = LiveWindows(np.repeat(np.arange(30), 2), np.tile([0, 7e-7], 30), np.tile([7e-7, 10e-6], 30))
    assert g3(replace(tags, live=halves)).expected == pytest.approx(g3(tags).expected, rel=1e-9)


@pytest.mark.parametrize("correlate", [g2, g3, lambda tags: cross_correlation(tags, replace(tags))])
def test_a_rate_that_changes_along_the_run_is_noted(correlate, ideal_tags):
    halves = [ideal_tags(CoherentLight(rate), 2000, seed=seed) for seed, rate in enumerate((8e5, 1.2e6))]
    with pytest.warns(AnalysisWarning, match=r"by (19|20|21)% rms, which raises g2 by about [34]\.\d%"):
        correlate(Tags.concatenate(halves))


def test_an_accumulator_notes_light_that_went_out(ideal_tags):
    accumulator = G2Accumulator()
    for rate in 1e6, 0:
        accumulator.add(ideal_tags(CoherentLight(rate), 200))
    assert any("rate changes along the run" in note for note in accumulator.result().notes)


def test_a_long_run_is_judged_in_bounded_memory(ideal_tags):
    steady, brighter = (exposure(ideal_tags(CoherentLight(rate), 30_001)) for rate in (1e5, 1.3e5))
    run = steady + steady + steady
    assert (run.photons.size <= MOST_ENTRIES, run.photons.sum()) == (True, 3 * steady.photons.sum())
    assert unsteady_notes(run) == ()
    assert [note.code for note in unsteady_notes(run + brighter)] == ["unsteady"]


@pytest.mark.parametrize("correlate", [g2, g3, lambda tags: cross_correlation(tags, replace(tags))])
def test_results_repeat_the_doubts_about_their_tags(correlate, calibration, monkeypatch):
    monkeypatch.setattr("bluesky_tes.analysis.statistics.doubts.ENOUGH_PHOTONS", 200)
    traces = Detector(gain=0.8, samples=2500).record(CoherentLight(3e5), 300).traces
    with pytest.warns(AnalysisWarning):
        result = correlate(analyze(traces, calibration))
    assert any("gain" in code_of(note) for note in result.notes)
