"""The command line.

Each module in `COMMAND_MODULES` has ``add_commands(subparsers)``, and gives each of its commands a
handler with ``set_defaults(run=...)``. Handlers import what is slow to import, and raise on failure.
"""

import argparse
import atexit
import functools
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import Parser, with_flags

COMMAND_MODULES = [
    "demo",
    "info",
    "files",
    "statistics",
    "channels",
    "runs",
    "report",
    "check",
    "ioc",
]
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command.

    Parameters
    ----------
    argv
        The words after ``bluesky-tes``. The default is those of the running program.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for a failure, whose cause is printed, and 130 for Ctrl-C.
    """
    if argv is None:
        _collect_garbage_rarely()
        _print_any_character()
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warn_once = functools.cache(functools.partial(_report, "warning"))
        warnings.showwarning = lambda message, *_, **__: warn_once(with_flags(str(message), vars(arguments)))
        try:
            arguments.run(arguments)
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return INTERRUPTED
        except BrokenPipeError:  # Whoever reads the output, such as `head`, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except Exception as error:
            if arguments.traceback:
                raise
            _report("error", with_flags(_describe(error), vars(arguments)))
            return 1
    return 0


def _collect_garbage_rarely() -> None:
    """Save a third of the start-up time, which Python spends searching the modules of numba and SciPy."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _print_any_character() -> None:
    """Print ? for a character that the output cannot hold. On Windows, redirected output may lack µ or ±."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")


def _parser() -> Parser:
    parser = Parser(
        prog="bluesky-tes",
        description="Photon numbers, time tags and correlations from optical transition-edge sensors.",
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    parser.add_argument("--traceback", action="store_true", help="show where in the code a failure arose")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMAND_MODULES:
        importlib.import_module(f".{name}", __name__).add_commands(subparsers)
    for command in subparsers.choices.values():  # People also put it last.
        command.add_argument(
            "--traceback", action="store_true", default=argparse.SUPPRESS, help=argparse.SUPPRESS
        )
    return parser


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(parser.prog, version("bluesky-tes"))
        parser.exit()


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | OSError | ImportError | RuntimeError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (bluesky-tes --traceback ... shows where)"


def _report(level: str, message: str) -> None:
    from tqdm import tqdm

    # Through tqdm, so that the line does not land in the middle of a progress bar.
    tqdm.write(f"bluesky-tes: {level}: {' '.join(message.splitlines())}", file=sys.stderr)
