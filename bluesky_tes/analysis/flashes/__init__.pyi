from .drift import drift_warnings as drift_warnings
from .learning import calibrate as calibrate
from .tagging import analyze as analyze
from .tagging import fitted_pulses as fitted_pulses
from .drift import measure_gain as measure_gain
