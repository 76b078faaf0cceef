"""What must happen before the first compiled function runs.

On that first call, numba imports the extensions of other installed packages (Tiled brings two), and these
register their types. Numba holds no lock meanwhile. A second thread that looks up a type then fails now
and again with "dictionary changed size during iteration".
"""

import sys
import threading
from typing import Any

import numba
from numba.core import event

_starting = threading.Lock()


class CompileProgress(event.Listener):
    """Counts our functions as numba compiles them, in a terminal or a notebook, or anywhere if `always`."""

    def __init__(self) -> None:
        self.always = False
        self._depth = 0
        self._bar: Any = None

    def on_start(self, event: Any) -> None:
        is_ours = str(event.data["dispatcher"].py_func.__module__).startswith("bluesky_tes.")
        if not self._depth and is_ours and (self.always or _is_watched()):
            from tqdm import tqdm

            text = "Compiling, only this once after installing: {n} functions in {elapsed}"
            self._bar = tqdm(bar_format=text, delay=1, mininterval=1, miniters=1, leave=False)
        self._depth += 1

    def on_end(self, event: Any) -> None:
        self._depth = max(self._depth - 1, 0)
        if self._bar is not None:
            self._bar.update()
            if not self._depth:
                self._bar.close()
                self._bar = None


progress = CompileProgress()
event.register("numba:compile", progress)


def start_numba() -> None:
    """Call this before compiled code that may run in several threads. Only the first call takes time."""
    with _starting:
        _nothing()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@numba.njit(cache=True)
def _nothing() -> None:
    pass
