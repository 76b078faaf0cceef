"""Direct work on a catalog's SQLite database: our format version, a moved folder, and Tiled's upgrades.

Tiled has no API to change the paths that it has stored, so this module, and no other, uses SQL on Tiled's
own tables: ``assets.data_uri``, ``nodes.metadata`` and ``alembic_version``. pyproject.toml bounds Tiled's
version, and a test checks that no old path is left anywhere in a moved database.
"""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tiled.alembic_utils import upgrade
from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH

from ..formats.errors import FileFormatError
from ..streams.keys import uri_of

FORMAT_VERSION = 1
DATABASE = "catalog.db"
LOCK_TIMEOUT = 30  # Seconds to wait for another process that is writing.


def tables_uri(folder: Path) -> str:
    """Return the address of the second database, in which Tiled keeps the events."""
    return f"sqlite://localhost/{folder / 'tables.db'}"


def check_and_relocate(folder: Path) -> None:
    """Refuse a newer format, and update the stored paths if the folder has moved.

    The table ``bluesky_tes`` holds the format version and the folder's last location.
    """
    try:
        with closing(sqlite3.connect(folder / DATABASE, timeout=LOCK_TIMEOUT)) as database, database:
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
    for before, after in (files, (tables_uri(old), tables_uri(new))):
        database.execute(
            "UPDATE assets SET data_uri = ?2 || substr(data_uri, length(?1) + 1) "
            "WHERE instr(data_uri, ?1) = 1",
            (before, after),
        )
    # Descriptors also hold the paths of trace and tag files.
    database.execute("UPDATE nodes SET metadata = replace(metadata, ?1, ?2) WHERE instr(metadata, ?1)", files)


def upgrade_database(path: Path) -> None:
    """Upgrade a copy, then replace the database with it in one transaction. The old one stays beside it."""
    try:
        with (
            closing(sqlite3.connect(path, timeout=LOCK_TIMEOUT)) as database,
            TemporaryDirectory() as scratch,
        ):
            # This lock lasts until the connection closes, so no other process writes during the upgrade.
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
