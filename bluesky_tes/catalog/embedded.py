"""A Tiled catalog in a folder, served inside the process that opens it."""

import logging
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins import CatalogOfBlueskyRuns, TiledWriter
from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.alembic_utils import DatabaseUpgradeNeeded, UnrecognizedDatabase
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.media_type_registration import default_serialization_registry
from tiled.server.app import build_app

from ..formats.atomic import StrPath
from ..formats.errors import FileFormatError
from ..formats.trace_store import uri_of
from .upgrade import upgrade_database

FORMAT_VERSION = 1
DATABASE = "catalog.db"
TRACES = "traces"


def open_catalog(path: StrPath, *, create: bool = True) -> CatalogOfBlueskyRuns:
    """Open the catalog of runs in a folder. It needs no server, and several processes may have it open.

    Search it with `databroker.queries`. The folder may have been moved or copied.

    Parameters
    ----------
    path
        The folder.
    create
        Whether to start an empty catalog if there is none.
    """
    folder = Path(path).expanduser().resolve()
    if {"#", "?", "%"} & set(str(folder)):
        raise ValueError(f"{folder}: Tiled cannot use a path that holds #, ? or %")
    if not (create or (folder / DATABASE).is_file()):
        raise FileFormatError(f"{path}: there is no catalog here")
    (folder / "arrays").mkdir(parents=True, exist_ok=True)
    if (folder / DATABASE).exists():
        _settle(folder)  # First, so that Tiled never meets a newer format.
    try:
        tree = _open_tree(folder)
    except DatabaseUpgradeNeeded:
        upgrade_database(folder / DATABASE)
        tree = _open_tree(folder)
    except UnrecognizedDatabase as error:
        raise FileFormatError(f"{folder}: needs a newer Tiled than this one: pip install -U tiled") from error
    _settle(folder)
    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # It would print its version.
    return from_context(Context.from_app(build_app(tree)))


def trace_directory(catalog: Any) -> Path | None:
    """Return where trace and tag files go so that they move with the catalog; None for a facility's."""
    folder = catalog.metadata.get("bluesky_tes_folder")
    return Path(folder, TRACES) if folder else None


def is_trace_directory(directory: Path) -> bool:
    """Tell whether a directory is that of some catalog."""
    return directory.name == TRACES and directory.with_name(DATABASE).is_file()


def writer_for(catalog: Any) -> TiledWriter:
    """Return a callback that stores runs."""
    return TiledWriter(catalog, max_array_size=0)  # SQLite's tables take no arrays.


def last_scan_id(catalog: Any) -> int:
    """Return the scan ID of the latest run, or 0."""
    return next((run.metadata.get("start", {}).get("scan_id", 0) for run in catalog.values().tail(1)), 0)


def _open_tree(folder: Path) -> Any:
    return from_uri(
        f"sqlite:///{folder / DATABASE}",
        init_if_not_exists=True,
        writable_storage=[str(folder / "arrays"), _tables_uri(folder)],
        readable_storage=[folder.anchor],  # Traces may be anywhere, and only this process is served.
        specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],  # Queries go wrong silently without it.
        metadata={"bluesky_tes_folder": str(folder)},
    )


def _tables_uri(folder: Path) -> str:
    return f"sqlite://localhost/{folder / 'tables.db'}"


def _settle(folder: Path) -> None:
    """Check the format version, and follow the folder if it has moved. Both are kept in a table of ours."""
    try:
        with closing(sqlite3.connect(folder / DATABASE, timeout=30)) as database, database:
            if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'nodes'").fetchone():
                return
            database.execute("CREATE TABLE IF NOT EXISTS bluesky_tes (format_version, folder)")
            row = database.execute("SELECT format_version, folder FROM bluesky_tes").fetchone()
            if row is None:
                database.execute("INSERT INTO bluesky_tes VALUES (?, ?)", (FORMAT_VERSION, str(folder)))
            elif row[0] > FORMAT_VERSION:
                raise FileFormatError(
                    f"{folder}: has format version {row[0]}, and this release reads up to "
                    f"{FORMAT_VERSION}: upgrade bluesky-tes"
                )
            elif row[1] != str(folder):
                _relocate(database, Path(row[1]), folder)
    except sqlite3.Error as error:
        raise FileFormatError(f"{folder / DATABASE}: {error}") from error


def _relocate(database: sqlite3.Connection, old: Path, new: Path) -> None:
    """Rewrite Tiled's absolute paths, in one transaction."""
    claim = "UPDATE bluesky_tes SET folder = ? WHERE folder = ?"
    if not database.execute(claim, (str(new), str(old))).rowcount:
        return  # Another process has just done it.
    files = (f"{uri_of(old)}/", f"{uri_of(new)}/")
    for before, after in (files, (_tables_uri(old), _tables_uri(new))):
        database.execute(
            "UPDATE assets SET data_uri = ?2 || substr(data_uri, length(?1) + 1) "
            "WHERE instr(data_uri, ?1) = 1",
            (before, after),
        )
    # Descriptors name their trace file, as the source of its data keys.
    database.execute("UPDATE nodes SET metadata = replace(metadata, ?1, ?2) WHERE instr(metadata, ?1)", files)
