"""A measured second-order correlation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ..arrays import Floats, Ints
from ..notes import code_of
from ..tags import Method
from .tally import Tally, divide

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class G2:
    """The second-order correlation, one entry a bin. It is NaN at lags longer than the live windows.

    Attributes
    ----------
    lag
        Seconds at the centre of the bin.
    g2, error
        The correlation and one standard deviation of it.
    pairs, expected
        Pairs counted, and pairs that uncorrelated light would have given.
    uncorrected, uncorrected_error
        ``pairs / expected``, which differs from `g2` only at lags where the fit's response is corrected for.
    bin_width
        Seconds.
    resolution
        The separation in seconds above which the fit resolves 90 % of the pairs. Finer detail is
        smoothed. NaN if no correction was made.
    method
        What made the tags, and so which estimator was used.
    notes
        Reasons for doubt.
    """

    lag: Floats
    g2: Floats
    error: Floats
    pairs: Ints
    expected: Floats
    uncorrected: Floats
    uncorrected_error: Floats
    bin_width: float
    resolution: float
    method: Method
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        zero = np.searchsorted(self.lag, -self.bin_width / 4)
        value = f"g2(0) = {self.g2[zero]:.3f} ± {self.error[zero]:.3f}"
        if self.is_pulsed:
            value = "no g2(0), as the light is pulsed"
        resolution = (
            "uncorrected" if np.isnan(self.resolution) else f"resolution {self.resolution * 1e9:.0f} ns"
        )
        return (
            f"G2({value}, {self.pairs.sum()} pairs in "
            f"{len(self.lag)} bins of {self.bin_width * 1e9:.4g} ns, {resolution}, {self.method})"
        )

    @property
    def is_pulsed(self) -> bool:
        """Whether the light was pulsed. The curve then shows the timing of the flashes, and not g2."""
        return any(code_of(note) == "pulsed" for note in self.notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw g2 against lag with its errors.

        Parameters
        ----------
        ax
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        from ..plots.statistics import plot_g2

        return plot_g2(self, ax)

    @classmethod
    def merge(cls, runs: Sequence[Self]) -> Self:
        """Combine independent runs. Each keeps its own normalisation, so their rates may differ.

        Parameters
        ----------
        runs
            The curve of each run.

        Returns
        -------
        G2
            Their mean, weighted by the expected pairs in each bin.

        Raises
        ------
        ValueError
            If the curves differ in bins, in method, or in whether they were corrected.
        """
        if len({(run.method, run.lag.tobytes(), bool(np.isnan(run.resolution))) for run in runs}) != 1:
            raise ValueError("only curves with the same bins, method and kind of correction can be merged")
        expected = np.sum([run.expected for run in runs], axis=0)

        def weighted(column: str) -> Floats:
            return np.nan_to_num([getattr(run, column) * run.expected for run in runs])

        # Runs may share one simulated response, so the error that correcting adds does not average out.
        counting = np.minimum(weighted("error"), weighted("uncorrected_error"))
        shared = np.sqrt(weighted("error") ** 2 - counting**2).sum(axis=0)
        return cls(
            lag=runs[0].lag,
            g2=divide(weighted("g2").sum(axis=0), expected),
            error=divide(np.hypot(np.linalg.norm(counting, axis=0), shared), expected),
            pairs=np.sum([run.pairs for run in runs], axis=0),
            expected=expected,
            uncorrected=divide(weighted("uncorrected").sum(axis=0), expected),
            uncorrected_error=divide(np.linalg.norm(weighted("uncorrected_error"), axis=0), expected),
            bin_width=runs[0].bin_width,
            resolution=max(run.resolution for run in runs),
            method=runs[0].method,
            notes=tuple(dict.fromkeys(note for run in runs for note in run.notes)),
        )


def uncorrected_curve(tally: Tally, width: float, method: Method, lowest: float = 0.0) -> G2:
    """Normalise a tally of pairs whose first bin starts at `lowest`."""
    ratio, error = tally.ratio, tally.error(tally.deviations)
    lag = lowest + (np.arange(ratio.size) + 0.5) * width
    return G2(
        lag, ratio, error, tally.observed, tally.expected, ratio, error, width, np.nan, method, tally.notes
    )
