"""How fast the sensor cools, deduced from the pulses of single flashes.

A sensor that holds the heat of s photons cools at a rate h(s), however it got that heat. So a bright pulse
decays through the same states as a dimmer one. Behind a linear readout with step response S, this gives

    μ(s, t) + h(s) ∫ ∂μ/∂s dt = F(s) S(t),

where F(s) is the height before the readout. That is solved for h, F and S by alternating least squares.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats

ROUNDS = 200
SETTLED_RISES = 2.0  # Rise times after the onset. Before this, the sensor's own circuit is not linear.


class Cooling(NamedTuple):
    """`clock` is the time in points at which a cooling sensor holds the heat `sizes`, counted backwards.

    `leak` is the share of its output that the readout loses at each point, through AC coupling.
    """

    sizes: Floats
    clock: Floats
    leak: float

    def remaining(self, size: Floats, points: float) -> Floats:
        """Return the heat in photons that is left of `size` after some time."""
        later = np.interp(np.interp(size, self.sizes, self.clock) - points, self.clock, self.sizes)
        return np.where(size < self.sizes[0], 0, later)


def fit_cooling(sizes: Floats, pulses: Floats, slopes: Floats, rise: float, end: int) -> Cooling:
    """Solve for the cooling rate, from μ and ∂μ/∂s at `sizes`, between their onset and point `end`."""
    used = slice(min(round(SETTLED_RISES * rise), end // 2), end)
    integral = (np.cumsum(slopes, axis=1) - slopes / 2)[:, used]
    # The start is energy conservation: the signal is the cooling power, so h is height over area per photon.
    rate = pulses.max(axis=1) / integral[0].max()
    pulses = pulses[:, used]
    for _ in range(ROUNDS):
        shape = (pulses + rate[:, None] * integral).T @ pulses[:, 0]
        shape /= np.linalg.norm(shape)
        rest = integral - np.outer(integral @ shape, shape)
        rate = -np.sum(pulses * rest, axis=1) / np.sum(rest**2, axis=1)
    rate = np.maximum.accumulate(np.maximum(rate, 0.1 * sizes[0] / end))
    # Between the sizes, and below them, the time constant s / h(s) is interpolated.
    fine = np.geomspace(1e-3, 4 * sizes[-1], 2000)
    constant = np.interp(fine, sizes, sizes / rate) * np.maximum(fine / sizes[-1], 1)
    late = abs(shape[shape.size // 3 :]) + 1e-12
    leak = -np.polyfit(np.arange(late.size), np.log(late), 1)[0] if late.size > 2 else 0.0
    return Cooling(fine, np.cumsum(constant) * np.log(fine[1] / fine[0]), float(leak))
