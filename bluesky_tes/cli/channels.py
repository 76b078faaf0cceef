"""The commands for pulsed light on two channels: joint and heralded."""

import argparse

from .arguments import INPUT_HELP, Subparsers, add_reading_options, reading_options, seconds, volts
from .statistics import add_clock_option, check_names, print_distribution


def add_commands(subparsers: Subparsers) -> None:
    joint = subparsers.add_parser("joint", help="P(n1, n2) and the noise-reduction factor of two detectors")
    joint.add_argument("first", metavar="FIRST.h5", help="tags of the first detector")
    joint.add_argument("second", metavar="SECOND.h5", help="tags of the second, from the same triggers")
    joint.add_argument("-o", "--output", metavar="JOINT.csv", help="one row for each n1 and n2")
    joint.set_defaults(run=run_joint)

    heralded = subparsers.add_parser("heralded", help="P(n) of the flashes that a second channel announces")
    heralded.add_argument("tags", metavar="TAGS.h5", help="tags of the detector whose flashes are counted")
    heralded.add_argument("-o", "--output", metavar="DISTRIBUTION.csv", help="one row a photon number")
    herald = heralded.add_mutually_exclusive_group(required=True)
    herald.add_argument("--herald", metavar="TAGS.h5", help="tags of a TES that heralds")
    herald.add_argument("--logic", metavar="TRACES", help=f"traces of a logic herald: {INPUT_HELP}")
    heralded.add_argument(
        "--photons", type=int, metavar="N", help="what the TES must count (default: above 0)"
    )
    heralded.add_argument("--threshold", type=volts, metavar="VOLTS", help="default: half the logic level")
    add_reading_options(heralded)
    heralded.set_defaults(run=run_heralded)

    for parser in joint, heralded:
        parser.add_argument(
            "--delay",
            type=seconds,
            metavar="TIME",
            help="of the second channel (default: found from the data)",
        )
        add_clock_option(parser)


def run_joint(arguments: argparse.Namespace) -> None:
    from ..analysis.statistics.joint import joint_statistics
    from ..formats.statistics_csv import save_joint
    from ..formats.tag_files import load_tags

    inputs = [arguments.first, arguments.second]
    check_names(inputs, [arguments.output] if arguments.output else [])
    first, second = map(load_tags, inputs)
    try:
        joint = joint_statistics(
            first, second, delay=arguments.delay, check_clocks=not arguments.ignore_clocks
        )
    except ValueError as error:
        raise ValueError(f"{', '.join(inputs)}: {error}") from error
    if arguments.output:
        save_joint(joint, arguments.output)
    print(f"{joint}\nthe second detector is later by {joint.delay * 1e9:.0f} ns")


def run_heralded(arguments: argparse.Namespace) -> None:
    from ..analysis.statistics.heralding import heralded_statistics
    from ..formats.statistics_csv import save_distribution
    from ..formats.tag_files import load_tags
    from ..formats.trace_files import read_traces

    inputs = [arguments.tags, arguments.herald or arguments.logic]
    check_names(inputs, [arguments.output] if arguments.output else [])
    signal = load_tags(arguments.tags)
    herald = (
        load_tags(arguments.herald)
        if arguments.herald
        else read_traces(arguments.logic, **reading_options(arguments))
    )
    options = {name: getattr(arguments, name) for name in ("photons", "threshold", "delay")}
    try:
        statistics = heralded_statistics(signal, herald, check_clocks=not arguments.ignore_clocks, **options)
    except ValueError as error:
        raise ValueError(f"{', '.join(inputs)}: {error}") from error
    if arguments.output:
        save_distribution(statistics, arguments.output)
    print(statistics)
    print_distribution(statistics)
