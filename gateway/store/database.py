"""Opens the database file, and brings its schema up to date."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from gateway.errors import HeartgateError, InputError
from gateway.store.statements import Statement, batched

FILE_NAME = "heartgate.db"
MIGRATIONS = sorted((Path(__file__).parent / "migrations").glob("[0-9]*.sql"))
_APPLICATION_ID = int.from_bytes(b"HGAT")
_BUSY_TIMEOUT_S = 10
_CHECKED_UP_TO_BYTES = 64_000_000  # a larger file would delay the start; damage shows on use


class UnusableDatabaseError(HeartgateError):
    """A sound database that this version must not touch."""


def is_corruption(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_for_writing(directory: Path) -> sqlite3.Connection:
    """In autocommit mode: the caller begins and commits. Raises sqlite3.Error if damaged."""
    path = directory / FILE_NAME
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not path.exists():
        path.touch(mode=0o600)
    with closing(_connect_read_only(path, glance=True)) as glance:
        _version(glance, path)
    db = sqlite3.connect(
        path, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
    )
    try:
        # Each commit rewrites a dozen pages for a few bytes each: small pages spare the card.
        db.execute("PRAGMA page_size = 1024")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")  # NORMAL can lose commits in a power cut
        db.execute("PRAGMA wal_autocheckpoint = 4000")
        db.execute("PRAGMA journal_size_limit = 8000000")
        db.execute("PRAGMA secure_delete = FAST")  # some builds write zeros over freed pages
        _migrate(db, path)
    except BaseException:
        db.close()
        raise
    return db


def open_for_reading(directory: Path) -> sqlite3.Connection:
    path = directory / FILE_NAME
    if not path.exists():
        raise InputError(f"{directory}: nothing has been recorded here yet")
    try:
        db = _connect_read_only(path)
        try:
            outdated = _version(db, path) < len(MIGRATIONS)
        except BaseException:
            db.close()
            raise
        if outdated:
            db.close()
            open_for_writing(directory).close()
            return _connect_read_only(path)
    except sqlite3.Error as error:
        raise HeartgateError(f"{path}: cannot be read: {error}; run `heartgate doctor`") from error
    return db


def commit(db: sqlite3.Connection, statements: Iterable[Statement]) -> None:
    db.execute("BEGIN IMMEDIATE")
    with db:
        for sql, rows in batched(statements):
            db.executemany(sql, rows)


def check_if_small(db: sqlite3.Connection, directory: Path) -> None:
    """Raise as SQLite would on meeting the damage, if there is any."""
    if (directory / FILE_NAME).stat().st_size > _CHECKED_UP_TO_BYTES:
        return
    (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        error = sqlite3.DatabaseError(verdict)
        error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
        raise error


def set_aside(directory: Path) -> Path:
    """Rename a damaged database together with its log, which may hold its last commits."""
    stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%SZ")
    names = (f"{FILE_NAME}.corrupt-{stamp}-{n}" for n in count(1))
    target = next(directory / name for name in names if not (directory / name).exists())
    for suffix in ("-wal", "-shm", ""):
        if (source := directory / f"{FILE_NAME}{suffix}").exists():
            source.rename(f"{target}{suffix}")
    return target


def _connect_read_only(path: Path, *, glance: bool = False) -> sqlite3.Connection:
    # With no log, nobody has the file open, and "immutable" creates no files beside it.
    unopened = glance and not Path(f"{path}-wal").exists()
    uri = f"{path.absolute().as_uri()}?{'immutable=1' if unopened else 'mode=ro'}"
    return sqlite3.connect(uri, uri=True, timeout=_BUSY_TIMEOUT_S, isolation_level=None)


def _version(db: sqlite3.Connection, path: Path) -> int:
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise UnusableDatabaseError(
            f"{path}: written by a newer heartgate (format {version}; this one reads up to "
            f"{len(MIGRATIONS)}) and left untouched; upgrade heartgate, or choose another directory"
        )
    ours = db.execute("PRAGMA application_id").fetchone()[0] == _APPLICATION_ID
    if not ours and db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise UnusableDatabaseError(f"{path}: another program's database; choose another directory")
    return version


def _migrate(db: sqlite3.Connection, path: Path) -> None:
    if _version(db, path) == len(MIGRATIONS):
        return
    db.execute("BEGIN IMMEDIATE")
    with db:
        # Asked again under the lock, since another process may have been first.
        for migration in MIGRATIONS[_version(db, path) :]:
            statement = ""
            for line in migration.read_text(encoding="utf-8").splitlines(keepends=True):
                statement += line
                if sqlite3.complete_statement(statement):  # executescript would commit halfway
                    db.execute(statement)
                    statement = ""
        db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
