"""What all plots share."""

from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

MILLI, MICRO, NANO = 1e3, 1e6, 1e9  # From volts and seconds to the units on the axes.
DATA = "0.45"
GUIDE: dict[str, Any] = {"color": "0.2", "linewidth": 0.8, "linestyle": "--"}
POINTS: dict[str, Any] = {"fmt": "o", "markersize": 3.5, "elinewidth": 1}


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    from matplotlib import pyplot  # Reports draw without it, and so without any window system.

    return pyplot.figure(figsize=size, layout="constrained")


def labelled(ax: Axes | None, x: str, y: str) -> Axes:
    """Label the given axes, or those of a new pyplot figure."""
    ax = ax or new_figure().add_subplot()
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes, place: Literal["upper right", "upper left", "lower right", "best"] = "upper right"
) -> None:
    ax.legend(loc=place, fontsize="small", framealpha=0.85, edgecolor="none")
