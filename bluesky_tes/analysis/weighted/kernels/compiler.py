"""How the kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = sorted(
    file.read_bytes() for file in resources.files(__package__).iterdir() if file.name.endswith(".py")
)
_VERSION = f"{zlib.crc32(b''.join(_SOURCES)):08x}"
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # With more freedom than this, freshly compiled and cached code round differently.
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Counting references to array views would cost more than the short loops over them.
}


def kernel(function: Function) -> Function:
    """Compile into the entry points that use it, which is quicker. Called from Python, it stays Python."""
    return register_jitable(**_OPTIONS)(function)


def vector_sum(function: Function) -> Function:
    """Compile a kernel that may add in any order, which a sum needs if it is to vectorise."""
    options = _OPTIONS | {"fastmath": _OPTIONS["fastmath"] | {"reassoc"}}
    return register_jitable(**options)(function)


def entry_point(function: Function) -> Function:
    """Compile for Python to call, and cache."""
    # Numba's cache misses changes in the files of callees, so its entries are named for all the sources.
    function.__qualname__ += f"_{_VERSION}"
    return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
