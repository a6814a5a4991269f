"""A consistent copy of the database."""

import os
import sqlite3
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from gateway.errors import HeartgateError, InputError
from gateway.store.database import FILE_NAME, open_for_reading


def back_up(directory: Path, out: Path, *, replace: bool = False) -> Path:
    """The copy is one file, which appears only when it is whole."""
    if out.is_dir():
        out /= f"heartgate-{datetime.now(UTC):%Y%m%dT%H%M%SZ}.db"
    if out.resolve().parent == directory.resolve() and out.resolve().name.startswith(FILE_NAME):
        raise InputError(f"{out}: is the live database, or too like it; choose another name")
    if out.exists() and not (replace and out.is_file()):
        raise InputError(f"{out}: exists; choose another name, or give --force")
    if not out.parent.is_dir():
        raise InputError(f"{out.parent}: no such folder")
    with (
        closing(open_for_reading(directory)) as source,
        tempfile.TemporaryDirectory(dir=out.parent, prefix=".heartgate-") as scratch,
    ):
        partial = Path(scratch) / FILE_NAME
        partial.touch(mode=0o600)
        try:
            with closing(sqlite3.connect(partial)) as copy:
                source.backup(copy)  # in one step, since each commit would restart a paced one
                copy.execute("PRAGMA journal_mode = DELETE")
        except sqlite3.Error as error:
            raise HeartgateError(f"{out}: could not be written: {error}") from error
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(out)
    return out
