"""The report command."""

import argparse
from pathlib import Path

from .arguments import Subparsers
from .runs import RUN_HELP, add_catalog_command, find_run


def add_commands(subparsers: Subparsers) -> None:
    parser = add_catalog_command(subparsers, "report", "write a self-contained web page about runs")
    parser.add_argument("keys", nargs="*", metavar="RUN", help=f"{RUN_HELP} (the default)")
    parser.add_argument("-o", "--output", required=True, metavar="REPORT.html")
    parser.set_defaults(run=run_report)


def run_report(arguments: argparse.Namespace) -> None:
    if Path(arguments.output).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{arguments.output}: the report is a web page, so its name must end in .html")

    from ..catalog.opening import open_catalog
    from ..report.document import write_report

    catalog = open_catalog(arguments.catalog, create=False)
    write_report([find_run(catalog, key) for key in arguments.keys or ["-1"]], arguments.output)
    print(arguments.output)
