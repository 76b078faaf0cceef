"""One analysis of one digitizer's traces, as the report reads it from a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..analysis.plots.scans import ScanAxis
from ..analysis.statistics.curve import G2
from ..analysis.statistics.separation import Separations
from ..analysis.tags import Tags
from ..callbacks.live_scan import counter_in, counter_point, scan_axes
from ..catalog.layout import has_stream, read_table, summaries_of
from ..catalog.reading import run_g2, separations_by_delay
from ..catalog.tags import read_tags


@dataclass(frozen=True)
class Scan:
    """A scan's results: a DataFrame with a row for each point, and the columns that hold its positions."""

    points: Any
    axes: list[ScanAxis]


@dataclass(frozen=True)
class Analysis:
    """A digitizer's results in a run. Each is None if the run does not hold it."""

    run: Any
    digitizer: str
    data_keys: Mapping[str, Any]

    @property
    def summary(self) -> Mapping[str, Any]:
        """The entry in the stop document."""
        return summaries_of(self.run)[self.digitizer]

    @property
    def name(self) -> str:
        """The heading of its column or curve."""
        return f"{self.summary['method']} (scan {self.run.start.get('scan_id', '')})"

    @cached_property
    def tags(self) -> Tags:
        """All its tags."""
        return read_tags(self.run, self.digitizer)[0]

    @cached_property
    def g2(self) -> G2 | None:
        """The correlation of continuous light."""
        curve = run_g2(self.run, self.digitizer) if self._has("g2") else None
        return None if curve is None or curve.is_pulsed else curve  # Version 0.1 stored it for flashes too.

    @cached_property
    def pulsed(self) -> Any:
        """The stored table of P(n)."""
        return read_table(self.run, self.digitizer, "pulsed") if self._has("pulsed") else None

    @cached_property
    def separations(self) -> list[Separations] | None:
        """The result of a delay scan."""
        return separations_by_delay(self.run, self.digitizer, self.tags) if self._has("separations") else None

    @cached_property
    def scan(self) -> Scan | None:
        """The points of any other scan."""
        if not self._has("points") or self._has("separations"):
            return None
        points = read_table(self.run, self.digitizer, "points")
        return Scan(points, scan_axes(self.run.start, self.data_keys, points.columns))

    @property
    def is_pulsed(self) -> bool:
        """Whether the light came in flashes, for which a rate only tells how long the traces are."""
        kind = self.run.start.get("bluesky_tes", {}).get("experiment")
        return kind in ("pairs", "pulsed", "pulsed_scan") or "pulsed" in self.summary.get("warning_codes", ())

    def _has(self, kind: str) -> bool:
        return has_stream(self.run, self.digitizer, kind)


def counter_scan(run: Any, primary: Any) -> Scan | None:
    """Return the readings of a `PhotonCounter` in a run's primary stream, if there are any."""
    data_keys = primary.metadata["data_keys"]
    counter = counter_in(data_keys)
    if counter is None or "internal" not in primary.base:
        return None
    table = primary.base["internal"].read()
    return Scan(table.assign(**counter_point(table, counter)), scan_axes(run.start, data_keys, table.columns))
