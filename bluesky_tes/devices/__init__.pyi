from .attenuator import Attenuator as Attenuator
from .digitizer import Digitizer as Digitizer
from .instrument import DeviceError as DeviceError
from .instrument import Setting as Setting
from .pulse_generator import PulseGenerator as PulseGenerator
