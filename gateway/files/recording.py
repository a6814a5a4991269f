"""Opens a recording of any supported format, and reads it piece by piece."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name

from gateway.errors import InputError
from gateway.files.chunks import in_chunks
from gateway.files.missing import Bridge, with_gaps
from gateway.files.source import ReadOptions, Source, UnreadableError
from pipelines.signals import Block, Gap, Stream

__all__ = ["ReadOptions", "Recording", "locate", "open_recording"]

_FOREIGN = {
    b"PK\x03\x04": "a ZIP archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF; export the samples themselves from the app, as CSV or EDF",
    b"\x89PNG": "a picture; export the samples themselves from the app, as CSV or EDF",
    b"\xff\xd8\xff": "a picture; export the samples themselves from the app, as CSV or EDF",
    b"\x89HDF": "HDF5; export it from the app as text or EDF",
    b"MATLAB": "a MATLAB file; name its WFDB header if it has one, or save it as CSV",
    b"fLaC": "FLAC; if it belongs to a WFDB record, name the .hea file",
    b"SQLite format": "a database; `heartgate export` reads a gateway's store",
}


class Recording:
    """A file's streams. `start` is None if the file gives none, and naive if it has no zone."""

    def __init__(self, path: Path, source: Source) -> None:
        self.path = path
        self.streams = source.streams
        self.start = source.start
        self.duration_s = source.duration_s
        self.notes = source.notes
        self._source = source

    def read(self, chunk_s: float) -> Iterator[list[Block | Gap]]:
        """From the start, about `chunk_s` seconds of every stream at a time."""
        bridge = Bridge(self.streams)
        for chunk in self.read_marked(chunk_s):
            yield [bridge(piece) for piece in chunk]

    def read_marked(self, chunk_s: float) -> Iterator[list[Block | Gap]]:
        """As `read`, but a channel without a value beside others with one has `MISSING`."""
        return in_chunks({stream: self._pieces(stream) for stream in self.streams}, chunk_s)

    def _pieces(self, stream: Stream) -> Iterator[Block | Gap]:
        with _naming(self.path):
            yield from with_gaps(stream, self._source.pieces(stream))


def locate(path: Path | str) -> Path:
    """The file that stands for a recording: for a WFDB record however named, its header."""
    path = Path(path)
    if not path.is_file() and (header := Path(f"{path}.hea")).is_file():
        return header
    if path.suffix in (".dat", ".mat", ".atr") and path.with_suffix(".hea").is_file():
        return path.with_suffix(".hea")
    return path


def open_recording(path: Path | str, options: ReadOptions | None = None) -> Recording:
    """Raises InputError, here or while reading, with the file's name and the cause."""
    path = locate(path)
    with _naming(path):
        read = resolve_name(f"gateway.files.readers.{_format_of(path)}:read")
        return Recording(path, read(path, options or ReadOptions()))


def _format_of(path: Path) -> str:
    if not stat.S_ISREG(path.stat().st_mode):
        what = "a folder; name the recordings in it" if path.is_dir() else "not a regular file"
        raise UnreadableError(f"it is {what}")
    with path.open("rb") as file:
        opening = file.read(256)
    if not opening:
        raise UnreadableError("the file is empty")
    for signature, what in _FOREIGN.items():
        if opening.startswith(signature):
            raise UnreadableError(f"it is {what}")
    suffix = path.suffix.lower()
    if suffix == ".hea":
        return "wfdb_record"
    # A table with padded columns can start as EDF does, but EDF's header is one long line.
    starts_as_edf = opening.startswith((b"0       ", b"\xffBIOSEMI")) and b"\n" not in opening
    if suffix in (".edf", ".bdf") or starts_as_edf:
        return "edf"
    if suffix == ".holter" or opening.startswith(b"HGHOLTER"):
        return "holter"
    return "text"


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except UnreadableError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from error
