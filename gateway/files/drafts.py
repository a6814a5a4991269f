"""Output files that appear whole or not at all."""

import os
import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType, TracebackType
from typing import IO, Any, BinaryIO, Self, TextIO

from gateway.errors import InputError


def file_label(text: str) -> str:
    """`text` as part of a file's name."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", text)


@contextmanager
def tidy_when_terminated() -> Iterator[None]:
    """For commands: SIGTERM and SIGHUP unwind the stack as Ctrl-C does, and so remove drafts."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise SystemExit(128 + number)

    # One that is ignored, as under nohup, stays ignored.
    fatal = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


class Drafts:
    """Files are written under hidden names, and take their own only if the `with` block ends well.

    Until then, an earlier file of the same name is untouched.
    """

    def __init__(self, *, durable: bool = True) -> None:
        self._durable = durable
        self._drafts: dict[Path, Path] = {}
        self._files: list[IO[Any]] = []

    @property
    def paths(self) -> list[Path]:
        return list(self._drafts)

    def text(self, path: Path) -> TextIO:
        file = self._draft_of(path).open("w", encoding="utf-8", newline="")
        self._files.append(file)
        return file

    def binary(self, path: Path) -> BinaryIO:
        file = self._draft_of(path).open("wb")
        self._files.append(file)
        return file

    def finish(self, file: IO[Any]) -> None:
        """Close a file early, where there may be more than can be open at once."""
        file.flush()
        if self._durable:
            os.fsync(file.fileno())
        file.close()

    def _draft_of(self, path: Path) -> Path:
        if path in self._drafts or (path.exists() and not path.is_file()):
            raise InputError(f"{path}: a file cannot be written under this name; choose another")
        target = path.resolve()  # write through a link, not over it
        if not target.parent.is_dir():
            raise InputError(f"{path.parent}: there is no such folder")
        if not os.access(target.parent, os.W_OK):
            raise InputError(f"{path.parent}: this folder cannot be written to")
        self._drafts[path] = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.part")
        return self._drafts[path]

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            if error is None:
                self._publish()
        finally:
            for draft in self._drafts.values():
                draft.unlink(missing_ok=True)
            for file in self._files:
                with suppress(OSError):  # a full disk fails the flush in close once more
                    file.close()

    def _publish(self) -> None:
        for file in self._files:
            if not file.closed:
                self.finish(file)
        for path, draft in self._drafts.items():
            draft.replace(path.resolve())
