"""How the kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = sorted(
    file.read_bytes() for file in resources.files(__package__).iterdir() if file.name.endswith(".py")
)
_VERSION = f"{zlib.crc32(b''.join(_SOURCES)):08x}"
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # All but the assumption that nothing is NaN.
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Counting references to array views would cost more than the short loops over them.
}


def kernel(function: Function) -> Function:
    # Numba's cache misses changes in the files of callees, so its entries are named for all the sources.
    function.__qualname__ += f"_{_VERSION}"
    return cast(Function, numba.njit(**_OPTIONS)(function))
