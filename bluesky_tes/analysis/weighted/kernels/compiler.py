"""How the kernels are compiled and cached. This is the only place that sets numba's options."""

import zlib
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from . import lowering  # noqa: F401 - it registers the vector type

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = sorted(
    file.read_bytes() for file in resources.files(__package__).iterdir() if file.name.endswith(".py")
)
_VERSION = f"{zlib.crc32(b''.join(_SOURCES)):08x}"
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Numba has no public way to stop counting references to arrays, which costs more than our short loops.
    # pyproject.toml bounds its version, and a test checks that the option still works.
    "_nrt": False,
}


def kernel(function: Function) -> Function:
    """Compile into the entry points that use it, which is quicker. Called from Python, it stays Python."""
    return register_jitable(**OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a kernel of a few instructions, which a call would slow down."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def entry_point(function: Function) -> Function:
    """Compile for Python to call, and cache. If the package is read-only, numba uses the user's cache."""
    # Numba's cache misses changes in the files of callees, so its entries are named for all the sources.
    function.__qualname__ += f"_{_VERSION}"
    return cast(Function, numba.njit(cache=True, **OPTIONS)(function))
