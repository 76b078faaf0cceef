from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

from bluesky_tes import Separations, analyze, g2, g3, pulsed_statistics
from bluesky_tes.analysis.plots.traces import plot_discriminator
from bluesky_tes.sim import CoherentLight, Detector, Flashes


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def traces():
    return Detector().record(CoherentLight(1e6), 400).traces


@pytest.fixture(scope="module")
def tags(traces, calibration):
    return analyze(traces, calibration)


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_xydata().T


@pytest.mark.parametrize(("missing", "panels"), [({}, 6), ({"weighted": None}, 3), ({"paper": None}, 4)])
def test_a_calibration_draws_what_it_has_with_units(calibration, missing, panels):
    figure = replace(calibration, **missing).plot()
    figure.canvas.draw()
    assert [ax.get_xlabel().endswith(")") for ax in figure.axes] == [True] * panels


def test_the_noise_spectrum_has_the_detectors_scale(calibration):
    megahertz, nanovolts = calibration.plot().axes[1].lines[0].get_xydata().T
    millivolts = np.sqrt(np.sum(nanovolts**2) * megahertz[0] * 1e6) * 1e-6
    assert millivolts == pytest.approx(Detector().noise * 1e3, rel=0.1)


def test_a_template_is_drawn_in_millivolts(calibration):
    assert calibration.template.plot().lines[0].get_ydata().max() == calibration.template.height * 1e3


@pytest.mark.parametrize("method", ["weighted", "paper"])
@pytest.mark.parametrize("polarity", [1, -1])
def test_the_fit_lies_on_its_trace(calibration, method, polarity):
    traces = Detector(height=polarity * 14.4e-3).record(Flashes((3e-6, 3.4e-6), mean=1.5), 6).traces
    tags = analyze(traces, replace(calibration, polarity=polarity), method=method)
    lit = int(tags.photons_per_trace.argmax())
    ax = tags.plot(traces, lit, window=(2e-6, 6e-6))
    time, millivolts = line(ax, "trace")
    assert (time[0], len(time)) == pytest.approx((2, 2000))
    assert np.sqrt(np.mean((line(ax, f"{method} fit")[1] - millivolts) ** 2)) < 3 < np.std(millivolts)
    np.testing.assert_allclose(line(ax, "photons")[0], tags.time[tags.trace == lit] * 1e6)
    np.testing.assert_array_equal(
        line(tags.plot(traces[lit], lit, window=(2e-6, 6e-6)), "trace")[1], millivolts
    )


def test_traces_that_are_not_the_tags_are_refused(tags, traces):
    with pytest.raises(ValueError, match="give all 400 traces"):
        tags.plot(traces[:10], 3)
    with pytest.raises(IndexError, match="no trace 400"):
        tags.plot(traces, 400)
    with pytest.raises(ValueError, match="holds no part"):
        tags.plot(traces, window=(2, 6))


def test_the_discriminator_names_its_points_in_order(calibration):
    ax = pyplot.axes()
    plot_discriminator(Detector().record(Flashes((3e-6,), mean=4), 1).traces, calibration.paper, 1, ax)
    at = {text.get_text(): text.xy[0] for text in ax.texts}
    assert at["C"] < at["A"] < at["D"] < min(at["B"], at["E"])


def test_correlations_are_drawn_against_nanoseconds(tags):
    curve, ax = g2(tags, correct=False), pyplot.axes()
    assert curve.plot(ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [curve.lag * 1e9, curve.g2])
    surface = g3(tags, bin_width=250e-9)
    np.testing.assert_array_equal(surface.plot().collections[0].get_array(), surface.g3.T)


def test_a_distribution_is_drawn_as_bars(calibration):
    statistics = pulsed_statistics(analyze(Detector().record(Flashes((3e-6,)), 200).traces, calibration))
    assert [bar.get_height() for bar in statistics.plot().patches] == list(statistics.distribution)


def test_delays_share_axes_even_without_pairs():
    ax = Separations(200e-9, np.linspace(190e-9, 220e-9, 50)).plot()
    Separations(500e-9, np.zeros(0)).plot(ax).figure.canvas.draw()
    np.testing.assert_allclose(ax.containers[0][0].get_xydata(), [[200, 5]])
    assert len(ax.containers) == 2
