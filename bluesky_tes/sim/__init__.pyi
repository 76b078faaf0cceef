from .bench import Bench as Bench
from .detector import Detector as Detector
from .detector import Recording as Recording
from .light import CoherentLight as CoherentLight
from .light import Flashes as Flashes
from .light import Light as Light
from .light import SingleEmitter as SingleEmitter
from .light import ThermalLight as ThermalLight
