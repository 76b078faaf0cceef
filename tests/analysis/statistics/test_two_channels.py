"""Joint and heralded statistics, and the checks of what two channels are given."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import bluesky_tes as tes
from bluesky_tes import AnalysisWarning, Tags, Traces, heralded_statistics, joint_statistics, sim
from bluesky_tes.analysis.statistics.cross import CrossAccumulator

ONE_FLASH = sim.Flashes((3e-6,), mean=2, statistics="thermal")


@pytest.fixture
def twins(tags_at):
    """Build the tags of perfect detectors behind twin beams with a loss."""

    def build(light=ONE_FLASH, efficiencies=(0.7, 0.7), traces=4000, delay=0.0, seed=0):
        rng = np.random.default_rng(seed)
        trace, time = light.arrivals(rng, traces, 0, 10e-6)
        a, b = (rng.random(trace.size) < share for share in efficiencies)
        return tags_at(trace[a], time[a], traces=traces), tags_at(trace[b], time[b] + delay, traces=traces)

    return build


def logic(tags, idle=0.0, level=1.0):
    """Return traces that are at `level` for 100 ns after each tag."""
    volts = np.random.default_rng(0).normal(idle, 0.005, (tags.trace_count, 500))
    for step in range(5):
        volts[tags.trace, (tags.time / 20e-9).astype(int) + step] = level
    return Traces(volts, 20e-9)


def test_twin_beams_follow_their_loss_with_honest_errors(twins):
    results = [joint_statistics(*twins(traces=1000, seed=seed)) for seed in range(60)]
    for name, theory in [("noise_reduction", 0.3), ("g2", 2.5)]:
        values, errors = (np.array([getattr(r, name + end) for r in results]) for end in ("", "_error"))
        assert values.mean() == pytest.approx(theory, abs=3 * errors.mean() / np.sqrt(60))
        assert errors.mean() == pytest.approx(values.std(), rel=0.25)


def test_the_joint_distribution_counts_each_flash(twins):
    first, second = twins(efficiencies=(0.9, 0.4), delay=700e-9)
    joint = joint_statistics(first, second)
    n1, n2 = first.photons_per_trace, second.photons_per_trace
    assert np.array_equal(joint.photon_numbers, np.column_stack([n1, n2]))
    assert joint.distribution[2, 1] == np.mean((n1 == 2) & (n2 == 1))
    assert joint.delay == pytest.approx(700e-9, abs=2e-9)
    ax = joint.plot(Figure().add_subplot())
    assert ax.collections[0].get_array()[1, 2] == joint.distribution[2, 1]


@pytest.mark.parametrize("delay", [0, 0.7e-6, -1.6e-6])
def test_the_flashes_of_a_train_find_their_twins(delay, twins):
    first, second = twins(sim.Flashes(tuple(np.arange(3, 8) * 1e-6), 1), traces=1000, delay=delay)
    joint = joint_statistics(first, second)
    assert (joint.delay, joint.noise_reduction) == (
        pytest.approx(delay, abs=5e-9),
        pytest.approx(0.3, abs=0.03),
    )
    wrong = joint_statistics(first, second, delay=delay + 1e-6)
    assert wrong.noise_reduction == pytest.approx(1, abs=0.08)


def test_a_flash_that_one_detector_missed_is_left_out(twins):
    first, second = twins()
    live = tes.LiveWindows(*(column[::2] for column in vars(second.live).values()))
    with pytest.warns(AnalysisWarning, match="second detector: 50%"):
        joint = joint_statistics(first, replace(second, live=live))
    assert np.array_equal(joint.trace, np.arange(0, 4000, 2))


@pytest.mark.parametrize("photons", [None, 0, 2])
def test_a_tes_heralds_the_wanted_photon_number(photons, twins):
    signal, herald = twins(delay=-400e-9)
    counted = herald.photons_per_trace
    wanted = counted > 0 if photons is None else counted == photons
    result = heralded_statistics(signal, herald, photons=photons)
    assert np.array_equal(result.trace, np.flatnonzero(wanted))
    assert result.mean == pytest.approx(signal.photons_per_trace[wanted].mean())


@pytest.mark.parametrize(("idle", "level", "threshold"), [(0, 1, None), (0, -0.8, None), (3.3, 0, 1.5)])
def test_a_logic_pulse_heralds_single_photons(idle, level, threshold, twins):
    signal, herald = twins(sim.Flashes((3e-6, 4e-6), 0.05), delay=1.3e-6, traces=2000)
    result = heralded_statistics(signal, logic(herald, idle, level), threshold=threshold)
    assert len(result.trace) == len(set(zip(herald.trace, herald.time > 5e-6, strict=True)))
    assert result.distribution[1] == pytest.approx(0.7, abs=0.1)
    assert result.g2 < 0.3


def test_a_herald_that_cannot_work_is_refused(twins):
    signal, herald = twins(traces=200)
    analogue = sim.Detector(samples=1000, noise=1e-4).record(sim.Flashes((1e-6,), 2), 200).traces
    for given, options, cause in [
        (logic(herald, level=0), {}, "only 0 of 200"),
        (herald, {"photons": 50}, "only 0 of 200"),
        (herald, {"delay": 2e-6}, "only 0 of 200"),
        (herald, {"delay": 25}, "write delay=25e-9"),
        (herald, {"threshold": 0.5}, "threshold is for"),
        (logic(herald), {"photons": 2}, "does not count photons"),
        (analogue, {}, "do not switch between two levels"),
    ]:
        with pytest.raises(ValueError, match=cause):
            heralded_statistics(signal, given, **options)


def test_cross_correlation_in_batches_equals_one_call(ideal_tags):
    batches = [[ideal_tags(sim.CoherentLight(1e6), n, seed=n + s) for s in (0, 1)] for n in (300, 7, 90)]
    accumulator = CrossAccumulator()
    for batch in batches:
        accumulator.add(*batch)
    whole = tes.cross_correlation(*map(Tags.concatenate, zip(*batches, strict=True)))
    for column in ("pairs", "expected", "g2", "error"):
        assert getattr(accumulator.result(), column) == pytest.approx(getattr(whole, column), rel=1e-9)


@pytest.mark.filterwarnings("ignore:the light is pulsed")
@pytest.mark.parametrize("function", [tes.cross_correlation, joint_statistics, heralded_statistics])
def test_tags_from_different_times_are_refused(function, twins):
    clock = np.arange(200) * 20_000_000
    first, second = (replace(tags, start_times_ps=clock) for tags in twins(traces=200))
    later = replace(second, start_times_ps=clock + 200 * 20_000_000)
    with pytest.raises(ValueError, match=r"not recorded together: trace 0 starts 0\.004 s apart"):
        function(first, later)
    skewed = replace(second, start_times_ps=clock + 3000)
    assert repr(function(first, later, check_clocks=False)) == repr(function(first, skewed))


@pytest.mark.parametrize(
    ("given", "remedy"),
    [("tags.h5", "load_tags"), (Traces(np.zeros(9), 1e-9), "analyze"), ({"uid": "a"}, "run_tags")],
)
def test_something_else_in_place_of_tags_is_named(given, remedy):
    for function in tes.g2, tes.g3:
        with pytest.raises(TypeError, match=remedy):
            function(given)
    for function in tes.cross_correlation, joint_statistics, tes.separation_statistics:
        with pytest.raises(TypeError, match=remedy):
            function(given, given)


def test_times_in_the_wrong_unit_are_named(ideal_tags):
    tags = ideal_tags(sim.CoherentLight(1e6), 100)
    for options in {"bin_width": 25}, {"bin_width": 25, "max_lag": 1000}:
        with pytest.raises(ValueError, match="write bin_width=25e-9"):
            tes.g2(tags, **options)
    with pytest.raises(ValueError, match="longer than a trace"):
        tes.separation_statistics(tags, 20e-6)
    with pytest.warns(AnalysisWarning, match="longer than a trace"):
        tes.g2(tags, max_lag=100e-6)


def test_g2_of_pulsed_light_is_not_shown_as_a_result(ideal_tags):
    with pytest.warns(AnalysisWarning, match="pulsed"):
        curve = tes.g2(ideal_tags(ONE_FLASH, 200))
    assert repr(curve).startswith("G2(no g2(0), as the light is pulsed")
    assert "not g" in curve.plot(Figure().add_subplot()).get_title()
