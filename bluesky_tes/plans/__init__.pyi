from .experiments import acquire_cw as acquire_cw
from .experiments import calibrate_detector as calibrate_detector
from .experiments import scan_delay as scan_delay
from .rate import set_rate as set_rate
