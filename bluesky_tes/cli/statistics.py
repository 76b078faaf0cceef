"""The commands that work on tag files: g2 and pulsed."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .arguments import Subparsers, seconds

if TYPE_CHECKING:
    from ..analysis.statistics.pulsed import PulsedStatistics
    from ..analysis.tags import Tags

LISTED_TIMES = 6  # A train has too many flashes to print.


def add_commands(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser("g2", help="correlate the photons of continuous light")
    parser.add_argument("tags", nargs="+", metavar="TAGS.h5", help="several runs are merged")
    parser.add_argument("-o", "--output", required=True, metavar="G2.csv", help="one row a bin")
    parser.add_argument("--bin", type=seconds, default=25e-9, metavar="TIME", help="default: 25ns")
    parser.add_argument("--max-lag", type=seconds, default=1e-6, metavar="TIME", help="default: 1us")
    parser.add_argument(
        "--cross", metavar="TAGS.h5", help="correlate with a second detector on the same trigger"
    )
    add_clock_option(parser)
    parser.set_defaults(run=run_g2)

    parser = subparsers.add_parser("pulsed", help="count the photons in each flash of pulsed light")
    parser.add_argument("tags", metavar="TAGS.h5")
    parser.add_argument("-o", "--output", metavar="DISTRIBUTION.csv", help="one row a photon number")
    parser.add_argument("--flashes", metavar="FLASHES.csv", help="one row a flash, with its confidence")
    parser.add_argument(
        "--flash-time",
        type=seconds,
        action="append",
        metavar="TIME",
        help="from a trace's first sample; repeat it for several (default: wherever photons crowd)",
    )
    parser.add_argument("--gate", type=seconds, metavar="TIME", help="width of the gate around a flash")
    parser.set_defaults(run=run_pulsed)


def add_clock_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ignore-clocks", action="store_true", help="accept two detectors whose start times differ"
    )


def run_g2(arguments: argparse.Namespace) -> None:
    from ..analysis.notes import warn_of
    from ..analysis.statistics.correlation import G2Accumulator
    from ..analysis.statistics.cross import CrossAccumulator
    from ..analysis.statistics.curve import G2
    from ..formats.statistics_csv import save_g2

    inputs = [*arguments.tags, arguments.cross] if arguments.cross else arguments.tags
    check_names(inputs, [arguments.output])
    if arguments.cross and len(inputs) != 2:
        raise ValueError("--cross takes one tag file for each detector")
    binning = {"bin_width": arguments.bin, "max_lag": arguments.max_lag}
    curves = []
    for paths in [inputs] if arguments.cross else [[path] for path in inputs]:
        accumulator = (
            CrossAccumulator(check_clocks=not arguments.ignore_clocks, **binning)
            if arguments.cross
            else G2Accumulator(**binning)
        )
        channels = [_load(path) for path in paths]
        try:
            accumulator.add(*channels)
        except ValueError as error:
            raise ValueError(f"{', '.join(paths)}: {error}") from error
        curves.append(accumulator.result())
    curve = G2.merge(curves)
    warn_of(curve.notes)
    if not curve.expected.any():
        raise ValueError(f"{', '.join(inputs)}: too few photons to correlate")
    save_g2(curve, arguments.output)
    print(curve)


def run_pulsed(arguments: argparse.Namespace) -> None:
    from ..analysis.notes import warn_of
    from ..analysis.statistics.pulsed import count_flashes
    from ..formats.statistics_csv import save_distribution, save_flashes
    from ..formats.tag_files import load_tags

    check_names([arguments.tags], [path for path in (arguments.output, arguments.flashes) if path])
    tags = load_tags(arguments.tags)
    try:
        statistics = count_flashes(tags, flash_times=arguments.flash_time, gate=arguments.gate)
    except ValueError as error:
        raise ValueError(f"{arguments.tags}: {error}") from error
    warn_of(f"{arguments.tags}: {note}" for note in statistics.notes)
    if arguments.output:
        save_distribution(statistics, arguments.output)
    if arguments.flashes:
        save_flashes(statistics, arguments.flashes)
    seen = statistics.flash_times[statistics.flash[statistics.trace == statistics.trace[0]]]
    times = ", ".join(f"{time * 1e6:.3f}" for time in seen[:LISTED_TIMES]) + ", ..." * (
        seen.size > LISTED_TIMES
    )
    gate = f", gate {statistics.gate * 1e9:.0f} ns" if statistics.gate else ""
    print(f"{statistics}\nflashes at {times} us{gate}")
    print_distribution(statistics)


def print_distribution(statistics: "PulsedStatistics") -> None:
    for number, share in enumerate(statistics.distribution):
        print(f"P({number}) = {share:.4f} ± {statistics.distribution_error[number]:.4f}")


def _load(path: str) -> "Tags":
    from ..formats.tag_files import load_tags
    from .summaries import repeat_doubts

    tags = load_tags(path)
    repeat_doubts(path, tags)
    return tags


def check_names(inputs: list[str], outputs: list[str]) -> None:
    for path in outputs:
        if Path(path).suffix.lower() != ".csv":
            raise ValueError(f"{path}: the result is a table, so its name must end in .csv")
    names = inputs + outputs
    files = [Path(path).resolve() for path in names]
    for name, file in zip(names, files, strict=True):
        if files.count(file) > 1:
            raise ValueError(f"{name}: the same file is given twice")
