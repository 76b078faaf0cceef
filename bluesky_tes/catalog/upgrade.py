"""Bringing a catalog's database up to the installed Tiled."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tiled.alembic_utils import upgrade
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH

from ..formats.errors import FileFormatError


def upgrade_database(path: Path) -> None:
    """Migrate a copy, and take it over in one transaction. The old database is kept beside the new one."""
    try:
        with closing(sqlite3.connect(path, timeout=30)) as database, TemporaryDirectory() as scratch:
            # The lock outlasts the transaction, so no other process can write what the copy would lack.
            database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
            (revision,) = database.execute("SELECT version_num FROM alembic_version").fetchone()
            backup = path.with_name(f"{path.stem}-{revision}{path.suffix}")
            with closing(sqlite3.connect(backup)) as old:
                database.backup(old)
            copy = shutil.copy(backup, scratch)
            _migrate(copy)
            with closing(sqlite3.connect(copy)) as new:
                new.backup(database)
    except Exception as error:
        raise FileFormatError(
            f"{path}: is from an older Tiled and could not be upgraded, so it is unchanged: {error}"
        ) from error


def _migrate(path: str) -> None:
    uri = f"sqlite+aiosqlite:///{path}"
    with ThreadPoolExecutor(1) as thread:  # Alembic starts an event loop, and Jupyter's thread has one.
        thread.submit(upgrade, ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, uri, "head").result()
