import numpy as np
import pytest

from bluesky_tes import LiveWindows, Tags


def build_tags(trace, time, *, traces, duration=10e-6, live=None, method="weighted", **columns):
    order = np.lexsort((time, trace))
    count = len(order)
    photons = {
        "trace": np.asarray(trace, np.int64),
        "time": np.asarray(time, float),
        "time_error": np.zeros(count),
        "amplitude": np.ones(count),
        "photon_number": np.ones(count, np.int64),
        "flags": np.zeros(count, np.uint8),
    } | columns
    if live is None:
        live = LiveWindows(np.arange(traces), np.zeros(traces), np.full(traces, duration))
    return Tags(
        **{name: column[order] for name, column in photons.items()},
        baseline=np.zeros(traces),
        noise_ratio=np.ones(traces),
        trace_flags=np.zeros(traces, np.uint8),
        live=live,
        trace_duration=duration,
        method=method,
    )


@pytest.fixture(scope="session")
def tags_at():
    """Build tags from traces and times."""
    return build_tags


@pytest.fixture(scope="session")
def ideal_tags():
    """Build the tags that a perfect detector would give for some light."""

    def build(light, traces, *, seed=0, duration=10e-6, **options):
        arrivals = light.arrivals(np.random.default_rng(seed), traces, 0, duration)
        return build_tags(*arrivals, traces=traces, duration=duration, **options)

    return build


@pytest.fixture(scope="session")
def ragged_windows():
    """Build live windows of 10 µs traces with uneven edges, a gap in each trace and every fifth rejected."""

    def build(traces, seed=0):
        kept = np.flatnonzero(np.arange(traces) % 5)
        edges = np.sort(np.random.default_rng(seed).uniform(0, 10e-6, (kept.size, 4)))
        return LiveWindows(np.repeat(kept, 2), edges[:, ::2].ravel(), edges[:, 1::2].ravel())

    return build
