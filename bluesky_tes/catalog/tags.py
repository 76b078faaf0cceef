"""Reading a run's tags back: from its tag file where this computer has it, and otherwise through Tiled."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analysis.calibration import Calibration
from ..analysis.notes import Note
from ..analysis.tags import FlashTable, LiveWindows, Tags
from ..callbacks.tagging import TAG_STREAMS
from ..formats.calibration_text import calibration_from_text
from ..formats.tag_files import load_tags
from ..formats.tag_hdf5 import APPLIED_GAIN, FLASH_DATASETS, LIVE_DATASETS, START_TIMES, TAG_DATASETS
from ..streams.keys import digitizers_in, path_of
from .layout import analysis_of, choose, label, read_table, require_stream, stop_of, streams_of, summaries_of


def read_tags(run: Any, digitizer: str | None) -> tuple[Tags, tuple[Note, ...]]:
    """Return all of a digitizer's tags, and a note if they cover only the beginning of the run."""
    streams = streams_of(run)
    files = _tag_files(streams)
    names = list(summaries_of(run) or files)
    name = choose(run, digitizer, names, "analysis") if names else None
    failure = summaries_of(run).get(name or "", {}).get("failure")
    file = files.get(name or "")
    if file and file.is_file():
        tags = load_tags(file)
        if stop_of(run) and not failure:
            return tags, ()
        extent = f"only the first {tags.trace_count:,} traces have tags"
        cause = f"its analysis failed ({failure})" if failure else "it has not ended, or was killed"
        return tags, (Note("incomplete", f"{label(run)}: {extent}: {cause}"),)
    return _through_tiled(run, *analysis_of(run, name), streams), ()


def read_calibration(run: Any, name: str) -> Calibration:
    """Return the calibration that a finished run made or used."""
    return calibration_from_text(read_table(run, name, "calibration")["file_base64"][0])


def _tag_files(streams: Mapping[str, Any]) -> dict[str, Path]:
    """Return each digitizer's tag file, as its column of photons names it. Version 0.1 did not."""
    data_keys = [stream.metadata["data_keys"] for stream in streams.values()]
    columns = {column: key for keys in data_keys for column, key in keys.items()}
    uris = {name: columns.get(f"{name}_photons", {}).get("tag_file") for name in digitizers_in(columns)}
    return {name: path_of(uri) for name, uri in uris.items() if uri}


def _through_tiled(run: Any, name: str, summary: Mapping[str, Any], streams: Mapping[str, Any]) -> Tags:
    require_stream(run, name, TAG_STREAMS["photons"])

    def column(dataset: str) -> NDArray[Any] | None:
        group, key = dataset.split("/")
        stream = streams.get(f"{name}_{TAG_STREAMS.get(group, group)}")
        if stream is None or key not in stream.metadata["data_keys"]:
            return None
        if not run.stop["num_events"][stream.item["id"]]:
            return np.zeros(0, stream.metadata["data_keys"][key]["dtype_numpy"])
        return np.array(stream.base[key].read())

    def table(datasets: Mapping[str, str]) -> dict[str, Any]:
        return {field: column(dataset) for field, dataset in datasets.items()}

    flashes = table(FLASH_DATASETS)
    return Tags(
        **table(TAG_DATASETS),
        live=LiveWindows(**table(LIVE_DATASETS)),
        trace_duration=summary["trace_duration"],
        method=summary["method"],
        calibration=read_calibration(run, name),
        start_times_ps=column(START_TIMES),
        gain=column(APPLIED_GAIN),
        flashes=None if flashes["trace"] is None else FlashTable(**flashes),
    )
