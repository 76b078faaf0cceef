"""Opening a catalog of runs: a folder, or a Tiled server."""

import os
import re
from pathlib import Path
from typing import Any

from tiled.client import from_uri

from ..formats.atomic import StrPath
from ..formats.errors import FileFormatError
from .clients import Catalog
from .database import DATABASE

TRACES = "traces"
SCHEME = re.compile(r"[a-z][a-z0-9+.-]+:[/\\]", re.IGNORECASE)  # One letter would be a Windows drive.
HOST_AND_PORT = re.compile(r"[\w.-]{2,}:\d+(/|$)")


def open_catalog(path: StrPath, *, create: bool = True) -> Catalog:
    """Open a catalog of runs.

    A catalog in a folder needs no server. Several processes may have it open, and it may have been moved
    or copied.

    Parameters
    ----------
    path
        The folder, or the ``http://`` or ``https://`` address of a Tiled server. Tiled takes a server's
        key from the variable ``TILED_API_KEY``, or from ``?api_key=...`` at the end of the address.
    create
        Whether to start an empty catalog if the folder holds none.

    Returns
    -------
    CatalogOfBlueskyRuns
        Index it by scan ID, uid or -1, and search it with `databroker.queries`. Its ``v1`` is a `Broker`.

    Raises
    ------
    FileFormatError
        If the catalog is damaged, is from a newer release, or is missing and `create` is false.
    ConnectionError
        If the server cannot be reached, or refuses.
    ValueError
        If `path` is another kind of address.

    Examples
    --------
    >>> catalog = open_catalog("runs")  # doctest: +SKIP
    >>> tags = run_tags(catalog[-1])  # doctest: +SKIP
    """
    name = os.fspath(path)
    if name.lower().startswith(("http://", "https://")):
        return Catalog.of(_connect(name))
    if SCHEME.match(name) or HOST_AND_PORT.match(name):
        raise ValueError(
            f"{_without_secrets(name)}: a catalog is a folder, or a Tiled server's address "
            "as a string that starts with http:// or https://"
        )
    folder = Path(path).expanduser().resolve()
    if not (create or (folder / DATABASE).is_file()):
        raise FileFormatError(f"{path}: there is no catalog here")

    from .embedded import serve_folder  # Tiled's server takes seconds to import.

    return Catalog.of(serve_folder(folder))


def as_catalog(catalog: Any, *, create: bool = True) -> Any:
    """Return the Tiled client for a folder, an address, a databroker `Broker` or a client."""
    if isinstance(catalog, str | os.PathLike):
        return open_catalog(catalog, create=create)
    client = catalog if hasattr(type(catalog), "create_container") else getattr(catalog, "v2", None)
    if client is None or "start" in client.metadata:
        raise TypeError(f"expected a catalog, its folder or its address, not a {type(catalog).__name__}")
    return client


def trace_directory(catalog: Any) -> Path | None:
    """Return the folder in which trace and tag files move with the catalog; None for a server's catalog."""
    folder = catalog.metadata.get("bluesky_tes_folder")
    return Path(folder, TRACES) if folder and Path(folder, DATABASE).is_file() else None


def is_trace_directory(directory: Path) -> bool:
    """Tell whether a directory is the trace directory of any catalog."""
    return directory.name == TRACES and directory.with_name(DATABASE).is_file()


def last_scan_id(catalog: Any) -> int:
    """Return the scan ID of the latest run, or 0."""
    return next((run.metadata.get("start", {}).get("scan_id", 0) for run in catalog.values().tail(1)), 0)


def _connect(address: str) -> Any:
    try:
        return from_uri(address)
    except Exception as error:
        cause = _without_secrets(" ".join(str(error).split()))
        raise ConnectionError(
            f"{_without_secrets(address)}: cannot open this Tiled server: {cause}"
        ) from error


def _without_secrets(text: str) -> str:
    """Remove passwords and keys from the addresses in a message."""
    return re.sub(r"(?<=/)[^/\s]*@|\?\S+", "", text)
