"""A Tiled catalog in a folder, served inside the process that opens it."""

import copy
import logging
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.exporters import json_seq_exporter
from tiled.alembic_utils import DatabaseUpgradeNeeded, UnrecognizedDatabase
from tiled.catalog import from_uri
from tiled.client import Context, from_context
from tiled.media_type_registration import default_serialization_registry
from tiled.server.app import build_app
from tiled.server.settings import get_settings

from ..formats.errors import FileFormatError
from .database import DATABASE, check_and_relocate, tables_uri, upgrade_database


def serve_folder(folder: Path) -> Any:
    """Return a Tiled client for the catalog in a folder, which is created if there is none."""
    if {"#", "?", "%"} & set(str(folder)):
        raise ValueError(f"{folder}: Tiled cannot use a path that contains #, ? or %")
    (folder / "arrays").mkdir(parents=True, exist_ok=True)
    if (folder / DATABASE).exists():
        check_and_relocate(folder)  # First, so that Tiled never opens a newer format.
    try:
        tree = _open_tree(folder)
    except DatabaseUpgradeNeeded:
        upgrade_database(folder / DATABASE)
        tree = _open_tree(folder)
    except UnrecognizedDatabase as error:
        raise FileFormatError(f"{folder}: needs a newer Tiled than this one: pip install -U tiled") from error
    check_and_relocate(folder)
    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # It would print its version.
    app = build_app(tree)
    # Tiled shares its settings within a process, so a server that starts later would change our API key.
    settings = copy.deepcopy(app.dependency_overrides[get_settings]())
    app.dependency_overrides[get_settings] = lambda: settings
    return from_context(Context.from_app(app))


def _open_tree(folder: Path) -> Any:
    return from_uri(
        f"sqlite:///{folder / DATABASE}",
        init_if_not_exists=True,
        writable_storage=[str(folder / "arrays"), tables_uri(folder)],
        readable_storage=[folder.anchor],  # Traces may be anywhere, and only this process is served.
        specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],  # Without it, queries give wrong runs.
        metadata={"bluesky_tes_folder": str(folder)},
    )
