import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import plans as bp
from matplotlib import pyplot
from ophyd.sim import SynAxis

from bluesky_tes import AnalysisWarning, plans, sim
from bluesky_tes.callbacks import Analyzer, LiveView, screens
from bluesky_tes.devices import PhotonCounter


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def watch(engine, calibration):
    def subscribed(calibration=calibration):
        analyzer = Analyzer(calibration)
        view = LiveView(analyzer)
        analyzer.subscribe(view)
        engine.subscribe(analyzer)
        return view

    return subscribed


@pytest.fixture
def notebook(monkeypatch):
    """Stand in for a Jupyter kernel, whose output holds up each frame until `release` is set."""
    output = SimpleNamespace(frames=[], release=threading.Event(), shown=threading.Event())

    def update(png):
        output.release.wait(60)
        output.frames.append(png)
        output.shown.set()

    display = SimpleNamespace(Image=bytes, display=lambda *_, **__: SimpleNamespace(update=update))
    pyplot.close(pyplot.figure())  # Matplotlib must settle its backend before it can see the stand-in.
    monkeypatch.setitem(
        sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=0))
    )
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    return output


def test_headless_it_draws_only_when_asked(engine, devices, watch):
    view = watch()
    engine(plans.scan_delay(*devices, [200e-9, 500e-9], traces=8))
    assert pyplot.get_fignums() == []
    figure = view.plot()
    trace, _, rate, separations = figure.axes
    assert figure.get_suptitle().endswith("scan_delay: success")
    assert "weighted fit" in [line.get_label() for line in trace.lines]
    assert list(rate.patches[0].get_data().edges) == [0, 4, 8, 12, 16]
    assert len(separations.containers) == 2


def test_g2_is_drawn_before_the_run_ends_even_without_photons(engine, devices, watch):
    view, figures = watch(), []
    view._analyzer.subscribe(lambda name, _: name == "event" and not figures and figures.append(view.plot()))
    with pytest.warns(AnalysisWarning, match="no photons"):
        engine(plans.acquire_cw(*devices[:2], traces=4, attenuation=60))
    assert figures[0].get_suptitle().endswith("running")
    assert figures[0].axes[3].get_xlabel() == "Lag τ (ns)"


def panel(figure, y_label):
    (ax,) = (ax for ax in figure.axes if ax.get_ylabel() == y_label)
    return ax


@pytest.mark.parametrize("has_counter", [False, True])
def test_a_scan_is_drawn_against_its_motor(engine, devices, watch, calibration, has_counter):
    tes, attenuator, _ = devices
    tes.traces_per_batch.put(30)
    view, detector = watch(), PhotonCounter(tes, calibration) if has_counter else tes
    engine(plans.with_light(bp.list_scan([detector], attenuator, [12, 22]), attenuator))
    ax = panel(view.plot(), "Rate (photons/s)")
    assert ax.get_xlabel() == "attenuator_attenuation (dB)"
    assert ax.lines[0].get_xydata().tolist() == [
        [12, pytest.approx(6e5, rel=0.3)],
        [22, pytest.approx(6e4, rel=0.7)],
    ]


def test_a_snaking_grid_with_a_noisy_readback_is_drawn_as_a_map(engine, bench, devices, watch):
    jitter = np.random.default_rng(0)
    x, y = (SynAxis(name=name, readback_func=lambda at: at + jitter.normal(0, 1e-3)) for name in "xy")
    bench.light = sim.Sample([x, y], [((0, 1), sim.CoherentLight(5e7))], waist=0.3)
    view = watch()
    engine(plans.with_light(bp.grid_scan(devices[:1], y, 0, 1, 2, x, 0, 2, 3, snake_axes=True), devices[1]))
    figure = view.plot()
    rate = next(ax for ax in figure.axes if (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y"))
    assert (rate.collections[0].get_array() > 0).tolist() == [[False, False, False], [True, False, False]]
    assert "duty cycle" in figure.get_supxlabel()


@pytest.mark.parametrize("bench", [sim.Bench(second_detector=sim.Detector(), twin_beams=True)])
def test_flashes_on_two_channels_show_both_distributions(engine, bench, devices, watch):
    bench.light, view = sim.Flashes((2e-6,), 100), watch()
    devices[0].traces_per_batch.put(100)
    engine(plans.acquire_pulsed(*devices[:2], traces=100))
    figure = view.plot()
    assert panel(figure, "Probability").lines[-1].get_label().startswith("Poisson, mean")
    assert any(ax.get_title().startswith("Noise-reduction factor") for ax in figure.axes)


def test_a_failed_analysis_is_shown(engine, devices, watch):
    view = watch(None)
    with pytest.warns(AnalysisWarning):
        engine(plans.acquire_cw(*devices[:2], traces=4))
    assert "not analysed: there is no calibration" in view.plot().get_suptitle()


def test_an_error_is_logged_once_and_the_run_goes_on(engine, devices, watch, documents, monkeypatch, caplog):
    monkeypatch.setattr(screens.Screen, "refresh", lambda *_, **__: 1 / 0)
    watch()._analyzer.subscribe(documents)
    engine(plans.scan_delay(*devices, [200e-9], traces=8))
    assert documents.stop["exit_status"] == "success"
    assert caplog.text.count("the live view failed") == 1


def test_a_run_does_not_wait_for_a_notebooks_frames(engine, devices, watch, notebook):
    watch()
    engine(plans.scan_delay(*devices, [200e-9], traces=8))
    assert notebook.frames == []
    notebook.release.set()
    assert notebook.shown.wait(60)
    assert notebook.frames[0].startswith(b"\x89PNG")
