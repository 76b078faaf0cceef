"""The plot of two detectors' joint photon numbers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..arrays import Floats
from .style import labelled


def plot_joint(distribution: Floats, noise_reduction: float, error: float, ax: Axes | None = None) -> Axes:
    """Draw ``distribution[n1, n2]`` as a map, with the noise-reduction factor above it."""
    ax = labelled(ax, "Photons on the first detector, n₁", "Photons on the second detector, n₂")
    edges = [np.arange(size + 1) - 0.5 for size in distribution.shape]
    mesh = ax.pcolormesh(*edges, np.ma.masked_equal(distribution.T, 0), cmap="viridis", norm="log")
    ax.figure.colorbar(mesh, ax=ax, label="P(n₁, n₂)")
    ax.set_title(f"Noise-reduction factor {noise_reduction:.3f} ± {error:.3f}", fontsize="medium")
    ax.set_aspect("equal")
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True))
    return ax
