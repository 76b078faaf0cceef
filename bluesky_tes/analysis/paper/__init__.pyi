from .learning import calibrate as calibrate
from .tagging import analyze as analyze
