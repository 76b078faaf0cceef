"""The detector model run forwards, from photons to volts, for calibration, plots and synthetic traces."""

from ...arrays import Floats, Ints
from .compiler import entry_point


@entry_point
def add_pulses(table: Floats, row: Ints, first: Ints, phase: Ints, amplitude: Floats, out: Floats) -> None:
    """Add ``amplitude * table[phase]`` to each photon's row of `out`, from its `first` sample on."""
    for k in range(row.size):
        left, right = max(first[k], 0), min(first[k] + table.shape[1], out.shape[1])
        if left < right:
            pulse, target, scale = table[phase[k], left - first[k] :], out[row[k], left:right], amplitude[k]
            for i in range(target.size):
                target[i] += scale * pulse[i]


@entry_point
def run_detector(
    excess: Floats, per_volt: float, edge: float, weights: Floats, rates: Floats, signal: Floats
) -> None:
    """Turn rows of summed pulses into the detector's output, in place. See `compression.Memory`.

    `excess` tabulates heat minus output against ``heat - edge * excess``, at `per_volt` entries a volt.
    """
    last = excess.size - 2
    for row in range(signal.shape[0]):
        first = second = third = 0.0
        for i in range(signal.shape[1]):
            drive = signal[row, i] + weights[0] * first + weights[1] * second + weights[2] * third
            place = drive * per_volt if drive > 0 else 0.0
            entry = int(min(place, last))
            held = excess[entry] + (place - entry) * (excess[entry + 1] - excess[entry])
            signal[row, i] = drive - (1 - edge) * held
            first += rates[0] * (held - first)
            second += rates[1] * (held - second)
            third += rates[2] * (held - third)
