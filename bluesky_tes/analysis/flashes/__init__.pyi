from .drift import drift_warnings as drift_warnings
from .learning import calibrate as calibrate
from .tagging import analyze as analyze
from .tagging import fitted_volts as fitted_volts
from .drift import measure_gain as measure_gain
