"""The commands that work on trace files: calibrate, analyze and info."""

import argparse
from typing import TYPE_CHECKING, Any

from .arguments import INPUT_HELP, Subparsers, add_reading_options, reading_options, volts

if TYPE_CHECKING:
    from ..analysis.calibration import Calibration

PAPER_OVERRIDES: dict[str, dict[str, Any]] = {
    "v_high": {"type": volts, "metavar": "VOLTS", "help": "the discriminator's upper level, such as 9.5mV"},
}


def add_commands(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser("calibrate", help="learn a detector from its traces")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    parser.add_argument("-o", "--output", required=True, metavar="CAL.h5")
    parser.add_argument("--dark")
    add_reading_options(parser)
    parser.set_defaults(run=run_calibrate)

    parser = subparsers.add_parser("analyze", help="find the photons in traces")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    parser.add_argument("-o", "--output", required=True, metavar="TAGS")
    parser.add_argument("--calibration")
    parser.add_argument("--dark")
    parser.add_argument("--method", choices=["weighted", "paper"], default="weighted")
    add_reading_options(parser)
    parser.set_defaults(run=run_analyze)


def _calibrate(arguments: argparse.Namespace) -> "Calibration":
    from ..analysis.methods import calibrate
    from ..formats.trace_files import read_traces

    options = reading_options(arguments) | {"max_samples": 10**8}
    dark = read_traces(arguments.dark, **options) if arguments.dark else None
    return calibrate([read_traces(source, **options) for source in arguments.inputs], dark=dark)


def run_calibrate(arguments: argparse.Namespace) -> None:
    from ..formats.calibration_file import save_calibration

    calibration = _calibrate(arguments)
    save_calibration(calibration, arguments.output)
    print(calibration)


def run_analyze(arguments: argparse.Namespace) -> None:
    from ..formats.calibration_file import load_calibration
    from ..formats.file_analysis import stream_tags
    from ..formats.tag_files import save_tags

    calibration = load_calibration(arguments.calibration) if arguments.calibration else _calibrate(arguments)
    tags = stream_tags(arguments.inputs, calibration, method=arguments.method, **reading_options(arguments))
    save_tags(tags, arguments.output)
