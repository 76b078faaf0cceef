import sys
import threading
from types import SimpleNamespace

import pytest
from matplotlib import pyplot

from bluesky_tes import AnalysisWarning, plans
from bluesky_tes.callbacks import Analyzer, LiveView, screens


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
