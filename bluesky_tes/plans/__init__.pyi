from .calibration import calibrate_detector as calibrate_detector
from .calibration import calibrate_flashes as calibrate_flashes
from .continuous import acquire_cw as acquire_cw
from .pulsed import acquire_pulsed as acquire_pulsed
from .pulsed import scan_delay as scan_delay
from .rate import set_rate as set_rate
from .stubs import with_light as with_light
