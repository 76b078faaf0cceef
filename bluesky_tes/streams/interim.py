"""A stand-in until the analysis layer has its own `Tagger`."""

from functools import partial
from typing import Any

from ..analysis import methods


def _without_tracking(calibration: Any, *, method: Any, track_gain: bool) -> Any:
    if track_gain:
        raise ValueError("gain tracking is not available yet")
    return partial(methods.analyze, calibration=calibration, method=method)


Tagger: Any = getattr(methods, "Tagger", _without_tracking)
