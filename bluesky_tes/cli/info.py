"""The info command, which says what trace files hold and how they were understood."""

import argparse
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from .arguments import INPUT_HELP, Subparsers, add_reading_options, reading_options

if TYPE_CHECKING:
    from ..analysis.traces import Traces
    from ..formats.trace_files import TraceFiles

PLOTTED_TRACES = 4
PLOTTED_POINTS = 4000  # A longer trace is drawn as the lowest and highest value of each stretch.
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
SUMMARY = """\
traces           {traces:,}
samples          {samples:,}
sample interval  {sample_interval_s:.6g} s
lowest           {min_v:.6g} V
highest          {max_v:.6g} V
mean             {mean_v:.6g} V"""


def add_commands(subparsers: Subparsers) -> None:
    purpose = "say what trace files hold, and how they were understood"
    parser = subparsers.add_parser("info", help=purpose, description=f"{purpose.capitalize()}.")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON, in seconds and volts")
    parser.add_argument("--plot", metavar="FILE.png", help="draw the first traces, to check the reading")
    add_reading_options(parser)
    parser.set_defaults(run=run_info)


def run_info(arguments: argparse.Namespace) -> None:
    from ..formats.inputs import refuse_to_overwrite
    from ..formats.trace_files import TraceFiles

    if arguments.plot and Path(arguments.plot).suffix.lower() not in PICTURE_SUFFIXES:
        raise ValueError(f"{arguments.plot}: the name of a plot ends in .png, .svg or .pdf")
    files = TraceFiles.find(arguments.inputs, **reading_options(arguments))
    refuse_to_overwrite(arguments.plot, files.files)
    figures, first = _summarize(files)
    if arguments.plot:
        _plot(first, Path(files.files[0]).name, arguments.plot)
    if arguments.json:
        print(json.dumps(figures))
        return
    print(SUMMARY.format(**figures), end="\n\n")
    for topic, text in _explain(files, first).items():
        print(f"{topic:<16} {''.join(filter(str.isprintable, text))}")


def _summarize(batches: Iterable["Traces"]) -> tuple[dict[str, float], "Traces"]:
    """Return the figures of all traces, and the first batch."""
    traces, lowest, highest, total = 0, math.inf, -math.inf, 0.0
    for batch in batches:
        if not traces:
            first = batch
        counts = batch.counts
        least, most, mean = (
            float(figure) * batch.volts_per_count + batch.offset
            for figure in (counts.min(), counts.max(), counts.mean(dtype=float))
        )
        traces += len(batch)
        lowest, highest, total = min(lowest, least), max(highest, most), total + mean * len(batch)
    shape = {"traces": traces, "samples": first.samples, "sample_interval_s": first.sample_interval}
    return {**shape, "min_v": lowest, "max_v": highest, "mean_v": total / traces}, first


def _explain(files: "TraceFiles", first: "Traces") -> Mapping[str, str]:
    explanation = dict(files.explanation)
    file = explanation.pop("file")
    unit = f"a stored 1 is {first.volts_per_count:.6g} V"
    unit += f", and a stored 0 is {first.offset:.6g} V" if first.offset else ""
    return {
        "file": file + (f", one of {len(files.files):,}" if len(files.files) > 1 else ""),
        "format": explanation.pop("format", ""),
        **explanation,
        "unit": unit,
        "start times": "not known" if first.start_times_ps is None else "from the file",
    }


def _plot(traces: "Traces", title: str, path: str) -> None:
    import numpy as np
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter

    from ..formats.atomic import atomic_write

    shown = min(len(traces), PLOTTED_TRACES)
    figure = Figure(figsize=(8, 1.4 + 1.4 * shown), layout="constrained")
    axes = figure.subplots(shown, sharex=True, sharey=True, squeeze=False)[:, 0]
    starts = np.arange(0, traces.samples, math.ceil(traces.samples / PLOTTED_POINTS))
    for number, ax in enumerate(axes):
        ends = [extreme.reduceat(traces.counts[number], starts) for extreme in (np.minimum, np.maximum)]
        volts = np.column_stack(ends).ravel().astype(float) * traces.volts_per_count + traces.offset
        ax.plot(np.repeat(starts, 2) * traces.sample_interval, volts, linewidth=0.8)
        ax.set_ylabel(f"trace {number}")
        ax.xaxis.set_major_formatter(EngFormatter("s"))
        ax.yaxis.set_major_formatter(EngFormatter("V"))
    axes[0].set_title(title, parse_math=False)
    axes[-1].set_xlabel("time from the first sample")
    with atomic_write(path) as scratch:
        figure.savefig(scratch, dpi=120)
