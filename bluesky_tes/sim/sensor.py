"""The heat and circuit equations of a voltage-biased transition-edge sensor.

The current j and the resistance r are in units of their values at rest. The temperature x is measured
from its value at rest, in widths of the transition:

    electrical_time dj/dt = 1 - j (r + SHUNT) / (1 + SHUNT)
            dx/dt = (j² r - 1 - x / LOOP_GAIN) / thermal_time + absorbed - tail_share (x - x_tail) / tail_time
       dx_tail/dt = (x - x_tail) / tail_time
                r = transition(x - CURRENT_SHIFT (1 - j))

The width is defined by dr/dx = 1 at rest. The signal is 1 - j.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from scipy import optimize, special

from ..analysis.arrays import Bools, Floats, Ints

# Typical values for an optical sensor, not those of any one device.
BIAS_POINT = 0.3  # The resistance at rest over the normal resistance.
SHUNT = 0.05  # The shunt's resistance over the sensor's at rest.
LOOP_GAIN = 30.0  # Cooling by the drop in Joule heating, over cooling by the bath.
CURRENT_SHIFT = 0.6  # Widths by which the critical temperature rises when the current stops.

LARGEST_SIGNAL = 1 - (1 + SHUNT) / (1 / BIAS_POINT + SHUNT)  # That of a sensor driven normal.
AT_REST = 1e-5  # Below this share of one photon's heat, the integration skips to the next photon.
TABLE_START, TABLE_STEP, TABLE_SIZE = -8.0, 0.005, 16_000  # The transition's table, in widths.

# The resistance over the normal resistance, against temperature on any scale.
TRANSITIONS: dict[str, Callable[[Floats], Floats]] = {
    "logistic": special.expit,
    "gaussian": special.ndtr,
    "linear": lambda x: np.clip(0.5 + x / 4, 0, 1),
    "arctan": lambda x: 0.5 + np.arctan(x) / np.pi,
}


class Sensor(NamedTuple):
    """The constants of the equations. Times are in steps of the integration."""

    photon_heat: float  # Widths by which one photon would warm the sensor if it did not cool.
    absorption_time: float  # A photon's energy reaches the electrons with this time constant,
    slow_absorption_time: float  # or with this one.
    electrical_time: float
    thermal_time: float
    tail_share: float  # The hanging heat capacity over the sensor's own.
    tail_time: float


@cache
def resistance_table(transition: str) -> Floats:
    """Tabulate r(x), shifted and stretched so that r(0) = 1 and r'(0) = 1."""
    curve, nudge = TRANSITIONS[transition], 1e-6
    rest = optimize.brentq(lambda x: curve(x) - BIAS_POINT, -5, 5, xtol=1e-15)
    width = BIAS_POINT * 2 * nudge / (curve(rest + nudge) - curve(rest - nudge))
    return curve(rest + width * (TABLE_START + TABLE_STEP * np.arange(TABLE_SIZE))) / BIAS_POINT


@numba.njit(cache=True, nogil=True, error_model="numpy")
def integrate(
    sensor: Sensor, table: Floats, firsts: Ints, step: Floats, energy: Floats, slow: Bools, signal: Floats
) -> None:
    """Fill `signal`, which holds zeros, with the drop in current: a row for each trace, a column a step.

    The photons of row i are ``firsts[i]:firsts[i + 1]``, in order of `step`, their time of arrival.
    """
    electrical, thermal, tail = 1 / sensor.electrical_time, 1 / sensor.thermal_time, 1 / sensor.tail_time
    release = 1 - np.exp(-1 / np.array([sensor.absorption_time, sensor.slow_absorption_time]))
    waiting = np.zeros(2)  # Heat on its way to the electrons, from usual and from slow photons.
    for row in range(len(signal)):
        photon, end = firsts[row], firsts[row + 1]
        j, x, x_tail, now = 1.0, 0.0, 0.0, 0
        waiting[:] = 0
        while now < signal.shape[1]:
            if abs(x) + abs(x_tail) + abs(1 - j) + waiting[0] + waiting[1] < AT_REST * sensor.photon_heat:
                now = max(now, int(step[photon])) if photon < end else signal.shape[1]
                if now >= signal.shape[1]:
                    break
            signal[row, now] = 1 - j
            now += 1
            for kind in range(2):
                x += release[kind] * waiting[kind]
                waiting[kind] *= 1 - release[kind]
            while photon < end and step[photon] < now:
                kind, heat = int(slow[photon]), energy[photon] * sensor.photon_heat
                left = heat * (1 - release[kind]) ** (now - step[photon])
                x += heat - left
                waiting[kind] += left
                photon += 1
            place = (x - CURRENT_SHIFT * (1 - j) - TABLE_START) * (1 / TABLE_STEP)
            place = min(max(place, 0.0), len(table) - 2.0)
            cell = int(place)
            r = table[cell] + (place - cell) * (table[cell + 1] - table[cell])
            # An implicit step, as the circuit is much faster than the rest when the sensor is normal.
            j = (j + electrical) / (1 + electrical / (1 + SHUNT) * (r + SHUNT))
            to_tail = (x - x_tail) * tail
            x += (j * j * r - 1 - x * (1 / LOOP_GAIN)) * thermal - sensor.tail_share * to_tail
            x_tail += to_tail
