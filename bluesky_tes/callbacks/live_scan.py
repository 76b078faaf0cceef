"""What the live view and the report need to know about a scan, from its documents."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ..analysis.plots.scans import ScanAxis

Row = Mapping[str, Any]


def scan_axes(
    start: Mapping[str, Any], data_keys: Mapping[str, Any], columns: Collection[str]
) -> list[ScanAxis]:
    """Return a scan's dimensions. Of motors that move together, the first stands for all."""
    dimensions = [fields for fields, _ in start.get("hints", {}).get("dimensions", ())]
    hinted = [next((field for field in each if field in data_keys), None) for each in dimensions]
    shape, extents = start.get("shape", ()), start.get("extents", ())
    # Motors without hints give no dimensions.
    fields = [field for field in hinted if field] or list(start.get("motors", ()))[: len(shape) or 1]
    is_grid = len(shape) == len(extents) == len(fields)
    axes = []
    for index, field in enumerate(fields):
        column = (
            f"motor_{field}" if f"motor_{field}" in columns else field
        )  # The analyzer's own name was taken.
        grid = (shape[index], abs(extents[index][1] - extents[index][0])) if is_grid else ()
        if column in columns:
            axes.append(ScanAxis(column, data_keys.get(field, {}).get("units") or "", *grid))
    return axes


def counter_in(data_keys: Mapping[str, Any]) -> str | None:
    """Return the name of the first `PhotonCounter` among a stream's keys, if there is one."""
    names = (key.removesuffix("_rate_error") for key in data_keys if key.endswith("_rate_error"))
    return next((name for name in names if f"{name}_photons" in data_keys), None)


def counter_point(readings: Row, counter: str) -> dict[str, Any]:
    """Return an event's readings as a point of a scan, with the counter's rate under the analyzer's names."""
    return {**readings, **{column: readings[f"{counter}_{column}"] for column in ("rate", "rate_error")}}


def as_columns(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Turn rows into columns."""
    return {column: [row[column] for row in rows] for column in rows[0]} if rows else {}
