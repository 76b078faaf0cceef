from .drift import drift_warnings as drift_warnings
from .learning import calibrate as calibrate
from .tagging import analyze as analyze
