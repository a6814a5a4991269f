"""Works through several recordings, so that a bad one does not stop the rest."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from gateway.commands.progress import say
from gateway.errors import HeartgateError, InputError
from gateway.files.paths import distinct_recordings
from gateway.files.source import NoRecordingError
from gateway.files.workers import attempt

__all__ = ["Tally", "distinct_recordings", "for_each"]


class Tally:
    """Tells of each failure as it comes. `paths` is from `distinct_recordings`."""

    def __init__(self, paths: Mapping[Path, bool], done: str) -> None:
        self._paths, self._done = paths, done
        self._failures: list[HeartgateError] = []
        self._passed_over = 0

    def add(self, path: Path, error: HeartgateError) -> bool:
        """False if it is no failure: a folder or archive holds other files too."""
        if len(self._paths) == 1:
            raise error
        if isinstance(error, NoRecordingError) and not self._paths[path]:
            self._passed_over += 1
            say(f"passed over {error}", err=True)
            return False
        self._failures.append(error)
        say(f"heartgate: {error}", err=True)
        return True

    def close(self) -> None:
        """Raises if any failed, or none was a recording."""
        if not (count := len(self._paths) - self._passed_over):
            raise InputError(f"none of the {self._passed_over} files could be {self._done}")
        if self._failures:
            is_input = all(isinstance(error, InputError) for error in self._failures)
            raise (InputError if is_input else HeartgateError)(
                f"{len(self._failures)} of {count} recordings could not be {self._done}"
            )


def for_each(paths: Mapping[Path, bool], work: Callable[[Path], None], done: str) -> None:
    """`done` is the verb for the message at the end, if any failed."""
    tally = Tally(paths, done)
    for path in paths:
        if isinstance(outcome := attempt(partial(work, path), path), HeartgateError):
            tally.add(path, outcome)
    tally.close()
