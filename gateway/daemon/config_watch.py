"""Notices when the configuration file has been saved."""

from pathlib import Path


class ConfigWatch:
    """Polls the path, which also sees an editor that saves by renaming, and a changed link."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._loaded = self._seen = self._stamp()

    def saved(self) -> bool:
        """True once a change has stood from one call to the next, so never halfway through one."""
        earlier, self._seen = self._seen, self._stamp()
        return self._seen == earlier != self._loaded

    def about_to_load(self) -> None:
        self._loaded = self._seen = self._stamp()

    def _stamp(self) -> tuple[int, ...]:
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
