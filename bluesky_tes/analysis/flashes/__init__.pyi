from .drift import drift_warnings as drift_warnings
from .drift import measure_gain as measure_gain
from .learning import calibrate as calibrate
from .tagging import analyze as analyze
