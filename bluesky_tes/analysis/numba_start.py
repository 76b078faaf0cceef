"""Let numba finish starting before a second thread uses it.

On the first call of any compiled function, numba imports the extensions of other installed packages
(Tiled brings two), and these register their types. Numba holds no lock meanwhile. A second thread that
looks up a type then fails now and again with "dictionary changed size during iteration".
"""

import threading

import numba

_starting = threading.Lock()


def start_numba() -> None:
    """Call this before compiled code that may run in several threads. Only the first call takes time."""
    with _starting:
        _nothing()


@numba.njit(cache=True)
def _nothing() -> None:
    pass
