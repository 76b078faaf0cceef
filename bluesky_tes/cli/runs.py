"""The commands that work on a catalog: runs, import, reanalyze and export."""

import argparse
import re
from datetime import datetime
from typing import Any

from .arguments import INPUT_HELP, Subparsers, add_reading_options, reading_options

RUN_HELP = "a scan ID, the start of a uid, or -1 for the latest"
ROW = "{:>5}  {:8}  {:19}  {:18}  {:10}  {}"


def add_commands(subparsers: Subparsers) -> None:
    parser = add_catalog_command(subparsers, "runs", "list the runs of a catalog")
    parser.set_defaults(run=run_list)

    parser = add_catalog_command(subparsers, "import", "copy trace files into a catalog, as a run")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    _add_analysis_options(parser, "analyse the traces with it (default: only store them)")
    add_reading_options(parser)
    parser.set_defaults(run=run_import)

    parser = add_catalog_command(subparsers, "reanalyze", "analyse a run anew, into a derived run")
    parser.add_argument("key", metavar="RUN", help=RUN_HELP)
    _add_analysis_options(parser, "default: the run's own, or else one learned from its traces")
    parser.set_defaults(run=run_reanalyze)

    parser = add_catalog_command(subparsers, "export", "write a run's tags to a file")
    parser.add_argument("key", metavar="RUN", help=RUN_HELP)
    parser.add_argument("-o", "--output", required=True, metavar="TAGS", help="a .csv, .h5 or .ptu file")
    parser.add_argument("--digitizer", metavar="NAME", help="needed if the run has several")
    parser.set_defaults(run=run_export)


def run_list(arguments: argparse.Namespace) -> None:
    from ..catalog.embedded import open_catalog

    _print_runs(open_catalog(arguments.catalog, create=False).values())


def run_import(arguments: argparse.Namespace) -> None:
    from ..catalog.embedded import open_catalog
    from ..catalog.offline import import_files

    options = _analysis_options(arguments) | reading_options(arguments)
    _report(import_files(open_catalog(arguments.catalog), arguments.inputs, **options))


def run_reanalyze(arguments: argparse.Namespace) -> None:
    from ..catalog.embedded import open_catalog
    from ..catalog.offline import reanalyze

    options = _analysis_options(arguments)
    catalog = open_catalog(arguments.catalog, create=False)
    _report(reanalyze(catalog, find_run(catalog, arguments.key), **options))


def run_export(arguments: argparse.Namespace) -> None:
    from pathlib import Path

    from ..catalog.embedded import open_catalog, trace_directory
    from ..catalog.reading import run_tags
    from ..formats.tag_files import save_tags, writer_for

    writer_for(arguments.output)  # Refuses a bad name before the slow part.
    catalog = open_catalog(arguments.catalog, create=False)
    if trace_directory(catalog) in Path(arguments.output).resolve().parents:
        raise ValueError(f"{arguments.output}: is among the catalog's own files; choose another folder")
    tags = run_tags(find_run(catalog, arguments.key), arguments.digitizer)
    save_tags(tags, arguments.output)
    print(f"{arguments.output}: {len(tags):,} photons in {tags.trace_count:,} traces")


def find_run(catalog: Any, key: str) -> Any:
    """Look up a run as `RUN_HELP` says. Eight digits, as `runs` may print them, are a uid."""
    try:
        return catalog[int(key) if re.fullmatch(r"-?[1-9]\d{0,6}", key) else key]
    except (KeyError, IndexError, ValueError) as error:
        raise ValueError(f"the catalog has no single run {key}; give {RUN_HELP}") from error


def add_catalog_command(subparsers: Subparsers, name: str, summary: str) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=summary, description=summary)
    parser.add_argument("catalog", metavar="CATALOG", help="the catalog's folder")
    return parser


def _add_analysis_options(parser: argparse.ArgumentParser, calibration_help: str) -> None:
    parser.add_argument("--calibration", metavar="CAL.h5", help=calibration_help)
    parser.add_argument(
        "--method", choices=["weighted", "paper"], default="weighted", help="default: weighted"
    )


def _analysis_options(arguments: argparse.Namespace) -> dict[str, Any]:
    from ..formats.calibration_file import load_calibration

    calibration = load_calibration(arguments.calibration) if arguments.calibration else None
    return {"calibration": calibration, "method": arguments.method}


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
        text = f"{summary['photons']:,} photons in {summary['traces']:,} traces, {summary['method']}"
    else:
        text = f"calibration {summary['calibration']}"
    return text + (", with warnings" if summary["warnings"] else "")
