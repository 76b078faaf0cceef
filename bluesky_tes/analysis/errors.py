"""What the analysis raises and warns."""


class CalibrationError(ValueError):
    """Traces yield no calibration, or a calibration does not suit the traces."""


class AnalysisWarning(UserWarning):
    """A result was computed, but there is reason to doubt it."""
