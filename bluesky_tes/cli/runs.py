"""The commands that work on a catalog: runs, import, reanalyze and export."""

import argparse
import re
from datetime import datetime
from itertools import cycle
from typing import Any

from .arguments import INPUT_HELP, METHODS, Subparsers, add_reading_options, reading_options

RUN_HELP = "a scan ID, the start of a uid, or -1 for the latest"
ROW = "{:>5}  {:8}  {:19}  {:18}  {:10}  {}"


def add_commands(subparsers: Subparsers) -> None:
    parser = add_catalog_command(subparsers, "runs", "list the runs of a catalog")
    parser.set_defaults(run=run_list)

    parser = add_catalog_command(subparsers, "import", "copy trace files into a catalog, as a run")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    _add_analysis_options(parser, "analyse the traces with it (default: only store them)")
    parser.add_argument(
        "--channels",
        type=lambda text: text.split(","),
        default=[],
        metavar="A,B",
        help="several channels that were recorded together; give --calibration once for each",
    )
    add_reading_options(parser)
    parser.set_defaults(run=run_import)

    parser = add_catalog_command(subparsers, "reanalyze", "analyse a run again, into a new run")
    parser.add_argument("key", metavar="RUN", help=RUN_HELP)
    _add_analysis_options(parser, "default: the run's own, or else one learned from its traces")
    parser.set_defaults(run=run_reanalyze)

    parser = add_catalog_command(subparsers, "export", "write a run's tags to a file")
    parser.add_argument("key", metavar="RUN", help=RUN_HELP)
    parser.add_argument("-o", "--output", required=True, metavar="TAGS", help="a .csv, .h5 or .ptu file")
    parser.add_argument("--digitizer", metavar="NAME", help="a digitizer or channel, if the run has several")
    parser.add_argument("--point", type=int, metavar="N", help="only this point of a scan, counted from 0")
    parser.set_defaults(run=run_export)


def run_list(arguments: argparse.Namespace) -> None:
    from ..catalog.opening import open_catalog

    _print_runs(open_catalog(arguments.catalog, create=False).values())


def run_import(arguments: argparse.Namespace) -> None:
    from ..catalog.importing import channel_name, import_files
    from ..catalog.opening import open_catalog

    names = [channel_name("tes", channel) for channel in arguments.channels]
    options = _analysis_options(arguments, names) | reading_options(arguments)
    catalog = open_catalog(arguments.catalog)
    _report(import_files(catalog, arguments.inputs, channels=arguments.channels, **options))


def run_reanalyze(arguments: argparse.Namespace) -> None:
    from ..catalog.layout import raw_streams
    from ..catalog.opening import open_catalog
    from ..catalog.reanalysis import reanalyze

    catalog = open_catalog(arguments.catalog, create=False)
    run = find_run(catalog, arguments.key)
    _report(reanalyze(catalog, run, **_analysis_options(arguments, sorted(raw_streams(run)))))


def run_export(arguments: argparse.Namespace) -> None:
    from pathlib import Path

    from ..catalog.opening import open_catalog, trace_directory
    from ..catalog.reading import run_tags
    from ..formats.tag_files import save_tags, writer_for

    writer_for(arguments.output)  # Refuses a bad name before the slow part.
    catalog = open_catalog(arguments.catalog, create=False)
    if trace_directory(catalog) in Path(arguments.output).resolve().parents:
        raise ValueError(f"{arguments.output}: is among the catalog's own files; choose another folder")
    tags = run_tags(find_run(catalog, arguments.key), arguments.digitizer, point=arguments.point)
    save_tags(tags, arguments.output)
    print(f"{arguments.output}: {len(tags):,} photons in {tags.trace_count:,} traces")


def find_run(catalog: Any, key: str) -> Any:
    """Look up a run as `RUN_HELP` says. Eight digits are a uid, since `runs` prints eight characters."""
    try:
        return catalog[int(key) if re.fullmatch(r"-?[1-9]\d{0,6}", key) else key]
    except (KeyError, IndexError, ValueError) as error:
        raise ValueError(f"the catalog has no single run {key}; give {RUN_HELP}") from error


def add_catalog_command(subparsers: Subparsers, name: str, summary: str) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=summary, description=summary)
    parser.add_argument(
        "catalog", metavar="CATALOG", help="the catalog's folder, or a Tiled server's address"
    )
    return parser


def _add_analysis_options(parser: argparse.ArgumentParser, calibration_help: str) -> None:
    parser.add_argument("--calibration", action="append", default=[], metavar="CAL.h5", help=calibration_help)
    parser.add_argument(
        "--method", choices=METHODS, help="default: weighted, or flashes with a calibration for that"
    )
    parser.add_argument("--track-gain", action="store_true", help="follow a drifting gain")


def _analysis_options(arguments: argparse.Namespace, channels: list[str]) -> dict[str, Any]:
    from ..formats.calibration_file import load_calibration

    given = [load_calibration(path) for path in arguments.calibration]
    calibration: Any = given[-1] if given else None
    if given and len(channels) > 1:
        if len(given) not in (1, len(channels)):
            raise ValueError(
                f"give --calibration once, or once for each of {', '.join(channels)}, in this order"
            )
        calibration = dict(zip(channels, cycle(given)))
    return {"calibration": calibration, "method": arguments.method, "track_gain": arguments.track_gain}


def _report(run: Any) -> None:
    _print_runs([run])
    if any(summary["failure"] for summary in run.stop.get("analysis", {}).values()):
        raise RuntimeError(f"run {run.start['uid'][:8]} holds the traces, but their analysis failed")


def _print_runs(runs: Any) -> None:
    print(ROW.format("scan", "uid", "started", "plan", "ending", "results"))
    for run in runs:
        start, stop = run.start, run.metadata.get("stop", {})
        results = [f"{name}: {_describe(summary)}" for name, summary in stop.get("analysis", {}).items()]
        if "source_run" in start:
            results.append(f"from {start['source_run'][:8]}")
        started = datetime.fromtimestamp(start["time"]).isoformat(" ", "seconds")
        ending = stop.get("exit_status", "unfinished")
        cells = (start.get("scan_id", ""), start["uid"][:8], started, start.get("plan_name", ""), ending)
        print(ROW.format(*map(str, cells), "; ".join(results)).rstrip())


def _describe(summary: dict[str, Any]) -> str:
    if summary["failure"]:
        return f"not analysed ({summary['failure']})"
    if "method" in summary:
        text = f"{summary['photons']:,} photons in {summary['traces']:,} traces, "
        if summary.get("g2_zero") is not None:
            text += f"g2(0) = {summary['g2_zero']:.2f} ± {summary['g2_zero_error']:.2f}, "
        if summary.get("pulsed"):
            text += f"{summary['pulsed']['mean']:.3g} photons a flash, "
        text += summary["method"]
    else:
        text = f"calibration {summary['calibration']}"
    return text + (", with warnings" if summary["warnings"] else "")
