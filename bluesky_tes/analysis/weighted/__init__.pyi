from .drift import drift_warnings as drift_warnings
from .edges import find_polarity as find_polarity
from .learning import calibrate as calibrate
from .tagging import analyze as analyze
