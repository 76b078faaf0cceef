"""An autoregressive model of the noise."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from ..arrays import Floats
from ..errors import CalibrationError
from ..template import Template
from .model import WHITENER_ORDERS

ORDER, LONG_ORDER = WHITENER_ORDERS
WINDOWS_PER_TAP = 10  # Fewer overfit the noise, and overstate the precision by more than 5 %.
LEAST_WINDOWS = 4 * WINDOWS_PER_TAP
WHITE_FLOOR = 1e-5  # Of the variance: keeps the fit from trusting bands that a filter has emptied.
LINE_MISMATCH = 0.35  # Rms of the log ratio of two spectra, over the band of the pulse.


def learn_whitener(
    stretches: Sequence[Floats], template: Template, step: float, shortest_trace: int
) -> Floats:
    """Return the whitening matrix of zero-mean noise, given as rows that are NaN where they hold light.

    `step` is the seconds in their samples, and `shortest_trace` the fewest that a fit will be given.
    The long filter costs time and dead time, so it is kept for pick-up within the band of the pulse.
    """
    short, windows = _whitener(stretches, ORDER)
    if windows < LEAST_WINDOWS:
        raise CalibrationError("the traces hold too little plain noise to learn its spectrum")
    if windows < 200 * LONG_ORDER or shortest_trace < 4 * LONG_ORDER:
        return short
    long, windows = _whitener(stretches, LONG_ORDER)
    pulse = template(np.arange(template.time[0], template.time[-1], step))
    size = 4 * max(pulse.size, LONG_ORDER)
    signal, short_gain, long_gain = (np.abs(np.fft.rfft(x, size)) ** 2 for x in (pulse, short[-1], long[-1]))
    mismatch = np.average(np.log(long_gain / short_gain) ** 2, weights=signal * short_gain)
    return long if windows > 20 * LONG_ORDER and mismatch > LINE_MISMATCH**2 else short


def _whitener(stretches: Sequence[Floats], order: int) -> tuple[Floats, int]:
    """Return the matrix, and the number of windows that it rests on."""
    products, count = np.zeros((order + 1, order + 1)), 0
    for rows in (rows for rows in stretches if rows.shape[1] > order):
        windows = sliding_window_view(rows, order + 1, axis=-1)[:, :: order // ORDER].reshape(-1, order + 1)
        windows = windows[np.isfinite(windows.sum(axis=1))]
        products += windows.T @ windows
        count += len(windows)
    if not products[0, 0] > 0:
        return np.eye(order + 1), 0
    covariance = (products + WHITE_FLOOR * products[0, 0] * np.eye(order + 1)) / count
    # With little noise to learn from, the filter is shorter, and its first taps are zero.
    size = min(max(count // WINDOWS_PER_TAP, 1), order) + 1
    whitener = np.zeros_like(covariance)
    whitener[:size, :size] = np.tril(linalg.inv(linalg.cholesky(covariance[:size, :size], lower=True)))
    for row in range(size, order + 1):
        whitener[row] = np.roll(whitener[row - 1], 1)
    return whitener, count


def whiten(rows: Floats, whitener: Floats) -> Floats:
    """Whiten along the last axis, exactly from the first sample on."""
    order = len(whitener) - 1
    white = ndimage.correlate1d(rows, whitener[-1], axis=-1, mode="constant", origin=order // 2)
    white[..., :order] = rows[..., :order] @ whitener[:order, :order].T
    return white
