"""The correlations of these sources are tested with the estimators."""

import numpy as np
import pytest

from bluesky_tes.sim import CoherentLight, SingleEmitter, ThermalLight

STEADY = [CoherentLight(8e5), ThermalLight(8e5, 300e-9), SingleEmitter(8e5, 300e-9)]


@pytest.mark.parametrize("transmission", [1, 0.2, 0])
@pytest.mark.parametrize("light", STEADY, ids=lambda light: type(light).__name__)
def test_the_rate_is_as_set_from_the_first_instant(light, transmission):
    _, time = light.attenuated(transmission).arrivals(np.random.default_rng(0), 100_000, -0.5e-6, 0.5e-6)
    counts, _ = np.histogram(time, 4, (-0.5e-6, 0.5e-6))
    assert counts.sum() == time.size
    assert counts == pytest.approx(20_000 * transmission, rel=0.06)


def test_an_emitter_cannot_outrun_its_coherence_time():
    with pytest.raises(ValueError, match="too bright"):
        SingleEmitter(1e6, 300e-9)


@pytest.mark.parametrize("source", [ThermalLight, SingleEmitter])
def test_a_coherence_time_must_be_positive(source):
    with pytest.raises(ValueError, match="positive coherence time"):
        source(1e5, 0)
