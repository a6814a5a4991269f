"""Keeps a second daemon off a storage directory."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gateway.errors import HeartgateError


@contextmanager
def sole_daemon(directory: Path) -> Iterator[None]:
    """The lock is on the directory itself: it needs no free space, and dies with the process."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise HeartgateError(
            f"{directory}: cannot be used for storage: {error.strerror}; "
            "mend it, or change storage.directory"
        ) from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HeartgateError(
                f"{directory}: another heartgate is already running on this directory; "
                "stop it, or change storage.directory"
            ) from None
        yield
    finally:
        os.close(descriptor)
