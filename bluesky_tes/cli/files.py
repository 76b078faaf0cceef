"""The commands that analyse trace files: calibrate and analyze."""

import argparse
import os
import re
import sys
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..analysis.errors import CalibrationError
from .arguments import (
    INPUT_HELP,
    METHODS,
    Subparsers,
    add_options,
    add_reading_options,
    flag,
    quantities,
    reading_options,
    seconds,
    volts,
)

if TYPE_CHECKING:
    from ..analysis.calibration import Calibration
    from ..formats.trace_files import TraceFiles

LONGEST_LIST = 8  # More numbered files than this are what a shell made of a glob, and so one input.

DETECTOR_OPTIONS: dict[str, dict[str, Any]] = {
    "dark": {"metavar": "INPUT", "help": "traces taken without light"},
    "template": {"metavar": "FILE", "help": "the one-photon pulse: text with the columns time and volts"},
    "polarity": {"choices": ["positive", "negative"], "help": "which way pulses go (default: found out)"},
}
TRAIN_OPTIONS: dict[str, dict[str, Any]] = {
    "period": {"type": seconds, "metavar": "TIME", "help": "from one flash to the next, such as 1us"},
    "phase": {
        "type": seconds,
        "metavar": "TIME",
        "help": "from a trace's first sample to one of its flashes",
    },
}
PAPER_OPTIONS: dict[str, dict[str, Any]] = {
    "v_high": {"type": volts, "metavar": "VOLTS", "help": "the discriminator's upper level, such as 9.5mV"},
    "v_low": {"type": volts, "metavar": "VOLTS", "help": "its lower level"},
    "noise": {"type": volts, "metavar": "VOLTS", "help": "the rms noise"},
    "extension": {"type": seconds, "metavar": "TIME", "help": "from point D to point E, such as 1.7us"},
    "filter_width": {"type": seconds, "metavar": "TIME", "help": "the span of the Savitzky-Golay filter"},
    "area_thresholds": {
        "type": quantities("Vs"),
        "metavar": "A,B,...",
        "help": "the areas that divide 0 from 1 photons, 1 from 2 and so on, such as 5nVs,16.7nVs",
    },
    "max_amplitude_difference": {"type": float, "metavar": "PHOTONS", "help": "within one event"},
}


def add_commands(subparsers: Subparsers) -> None:
    parser = _add_command(subparsers, "calibrate", "learn a detector from its traces")
    parser.add_argument("-o", "--output", required=True, metavar="CAL.h5", help="the calibration to write")
    _add_calibration_options(parser)
    parser.set_defaults(run=run_calibrate)

    parser = _add_command(subparsers, "analyze", "find the photons in traces")
    parser.add_argument(
        "-o", "--output", metavar="TAGS", help="a .csv, .h5 or .ptu file (default: print CSV)"
    )
    parser.add_argument("--calibration", metavar="CAL.h5", help="default: calibrate on the input")
    parser.add_argument("--track-gain", action="store_true", help="follow a drifting gain")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_calibration_options(parser)
    parser.set_defaults(run=run_analyze)


def run_calibrate(arguments: argparse.Namespace) -> None:
    from ..analysis.calibration import doubts_of
    from ..formats.calibration_file import save_calibration

    if not arguments.output.lower().endswith((".h5", ".hdf5")):
        raise ValueError(f"{arguments.output}: the name of a calibration file ends in .h5")
    calibration = _calibrate([_find(source, arguments) for source in _series(arguments.inputs)], arguments)
    save_calibration(calibration, arguments.output)
    print(f"{arguments.output}: {calibration}")
    for note in calibration.notes:
        if note not in doubts_of(calibration):  # The others have been shown as warnings.
            print(f"note: {note}")


def run_analyze(arguments: argparse.Namespace) -> None:
    from ..formats.tag_csv import csv_lines
    from ..formats.tag_files import save_tags, writer_for
    from ..pipeline.cluster import connect
    from ..pipeline.file_analysis import analyze_files
    from .summaries import TagSummary

    files = _find(arguments.inputs, arguments)
    _check_calibration_options(files, arguments)
    if arguments.output is not None:
        writer_for(arguments.output)  # A wrong name should fail before the work, not after.
    summary = TagSummary()
    with connect(arguments.scheduler) if arguments.scheduler else nullcontext() as client:
        if arguments.calibration:
            calibration = _with_timing(_load_calibration(arguments.calibration), arguments)
        else:
            calibration = _calibrate([files], arguments)
        batches = summary.watch(
            analyze_files(files, calibration, arguments.method, client, arguments.track_gain)
        )
        if arguments.output is None:
            sys.stdout.writelines(csv_lines(batches))
            print(summary, file=sys.stderr)
        else:
            save_tags(batches, arguments.output)
            print(f"{arguments.output}: {summary}")


def _add_command(subparsers: Subparsers, name: str, purpose: str) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    add_reading_options(parser)
    return parser


def _add_calibration_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="weighted",
        help="weighted (the default) for continuous light, flashes for pulsed light, paper for reference",
    )
    add_options(parser, "calibrating", DETECTOR_OPTIONS)
    add_options(parser, "trains, for --method flashes (default: found from the traces)", TRAIN_OPTIONS)
    add_options(parser, "the paper method's numbers (default: learned)", PAPER_OPTIONS)


def _series(inputs: list[str]) -> list[list[str]]:
    """Group the inputs: each on its own, but a long series of numbered files together."""
    alike: dict[str, list[str]] = {}
    for name in inputs:
        alike.setdefault(re.sub(r"\d+(?=[^/\\]*$)", "0", name), []).append(name)
    long = [names for names in alike.values() if len(names) > LONGEST_LIST]
    return long + [[name] for names in alike.values() if len(names) <= LONGEST_LIST for name in names]


def _find(source: str | list[str], arguments: argparse.Namespace) -> "TraceFiles":
    from ..formats.inputs import natural_order, refuse_to_overwrite
    from ..formats.trace_files import TraceFiles

    if isinstance(source, list) and len(source) > LONGEST_LIST and len(_series(source)) == 1:
        source = sorted(source, key=natural_order)  # A shell puts shot10 before shot2.
    files = TraceFiles.find(source, **reading_options(arguments))
    refuse_to_overwrite(arguments.output, files.files)
    return files


def _calibrate(inputs: list["TraceFiles"], arguments: argparse.Namespace) -> "Calibration":
    from ..analysis.methods import calibrate
    from ..formats.inputs import refuse_to_overwrite
    from ..formats.template_file import read_template
    from ..pipeline.file_analysis import calibration_traces

    known = _given(arguments, PAPER_OPTIONS | TRAIN_OPTIONS)
    if arguments.polarity:
        known["polarity"] = 1 if arguments.polarity == "positive" else -1
    if arguments.template:
        known["template"] = read_template(arguments.template)
        refuse_to_overwrite(arguments.output, [arguments.template])
    every = [*inputs, _find(arguments.dark, arguments)] if arguments.dark else inputs
    light = calibration_traces(every)
    dark = light.pop() if arguments.dark else None
    try:
        return calibrate(light, dark=dark, method=arguments.method, **known)
    except CalibrationError as error:
        more = " ..." if len(arguments.inputs) > 1 else ""
        raise CalibrationError(f"{arguments.inputs[0]}{more}: {error}") from error


def _check_calibration_options(files: "TraceFiles", arguments: argparse.Namespace) -> None:
    """Refuse what would have no effect on the tags, or the wrong one."""
    from ..formats.inputs import list_files, refuse_to_overwrite

    if arguments.calibration:
        refuse_to_overwrite(arguments.output, [arguments.calibration])
        if unused := _given(arguments, DETECTOR_OPTIONS | PAPER_OPTIONS):
            raise ValueError(f"{flag(min(unused))} serves to calibrate: it cannot go with --calibration")
    if arguments.method != "paper" and (unused := _given(arguments, PAPER_OPTIONS)):
        raise ValueError(f"{flag(min(unused))} is a number of the paper's method: add --method paper")
    if arguments.method != "flashes" and (unused := _given(arguments, TRAIN_OPTIONS)):
        raise ValueError(f"{flag(min(unused))} describes a train of flashes: add --method flashes")
    if arguments.track_gain and (arguments.scheduler or arguments.method != "weighted"):
        raise ValueError("--track-gain needs the weighted method, and cannot go with --scheduler")
    if arguments.dark:
        dark, light = (
            set(map(os.path.abspath, names)) for names in (list_files(arguments.dark), files.files)
        )
        if dark < light:
            raise ValueError(f"{arguments.dark}: is among the inputs, so darkness would count as live time")


def _load_calibration(path: str) -> "Calibration":
    from ..formats.calibration_file import load_calibration
    from .summaries import repeat_notes

    calibration = load_calibration(path)
    repeat_notes(path, calibration)
    return calibration


def _with_timing(calibration: "Calibration", arguments: argparse.Namespace) -> "Calibration":
    if calibration.flashes is None or not (timing := _given(arguments, TRAIN_OPTIONS)):
        return calibration
    return replace(calibration, flashes=replace(calibration.flashes, **timing))


def _given(arguments: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name in options if (value := getattr(arguments, name)) is not None}
