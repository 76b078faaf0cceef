"""Count the photons in flashes of pulsed light. docs/flashes.md explains the method.

Names load on first use, because `Calibration` imports this package's model and the fit imports numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
