"""An autoregressive model of the noise."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from ..arrays import Floats
from ..errors import CalibrationError

ORDER = 16
LEAST_WINDOWS = 10 * ORDER
WHITE_FLOOR = 1e-5  # Of the variance: keeps the fit from trusting bands that a filter has emptied.


def learn_whitener(stretches: Iterable[Floats]) -> Floats:
    """Return the whitening matrix of zero-mean noise, given as rows that are NaN where they hold light."""
    products, count = np.zeros((ORDER + 1, ORDER + 1)), 0
    for rows in stretches:
        windows = sliding_window_view(rows, ORDER + 1, axis=-1).reshape(-1, ORDER + 1)
        windows = windows[np.isfinite(windows.sum(axis=1))]
        products += windows.T @ windows
        count += len(windows)
    if count < LEAST_WINDOWS or not products[0, 0] > 0:
        raise CalibrationError("the traces hold too little plain noise to learn its spectrum")
    covariance = (products + WHITE_FLOOR * products[0, 0] * np.eye(ORDER + 1)) / count
    return np.tril(linalg.inv(linalg.cholesky(covariance, lower=True)))


def whiten(rows: Floats, whitener: Floats) -> Floats:
    """Whiten along the last axis, exactly from the first sample on."""
    order = len(whitener) - 1
    white = ndimage.correlate1d(rows, whitener[-1], axis=-1, mode="constant", origin=order // 2)
    white[..., :order] = rows[..., :order] @ whitener[:order, :order].T
    return white
