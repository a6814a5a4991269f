"""Bytes a sample in the database, in blocks as the daemon commits them, beside the source's FLAC.

python -m benchmarks.daemon.storage DATA/mitdb
"""

import argparse
import json
import tempfile
from contextlib import closing
from pathlib import Path

from gateway.files.recording import ReadOptions, open_recording
from gateway.store.database import FILE_NAME, commit, open_for_writing
from gateway.store.recorder import Recorder
from gateway.store.writer import COMMIT_EVERY_S


def bytes_a_sample(headers: list[Path], options: ReadOptions) -> tuple[float, int]:
    samples = 0
    with tempfile.TemporaryDirectory() as folder:
        with closing(open_for_writing(Path(folder))) as db:
            for header in headers:
                recording = open_recording(header, options)
                recorder = Recorder(header.stem, "file", recording.streams, boot=0, imported=True)
                statements = recorder.heading()
                for pieces in recording.read(COMMIT_EVERY_S):
                    for piece in pieces:
                        recorder.add(piece)
                        samples += piece.length * len(recording.streams[0].channels)
                    statements += recorder.drain()
                commit(db, statements)
        return (Path(folder) / FILE_NAME).stat().st_size / samples, samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    headers = sorted(parser.parse_args().folder.glob("*.hea"))
    both, samples = bytes_a_sample(headers, ReadOptions())
    first, _ = bytes_a_sample(headers, ReadOptions(channels="0"))
    flac = sum(header.with_suffix(".dat").stat().st_size for header in headers) / samples
    figures = {"both_leads": both, "first_lead": first, "flac_files": flac}
    print(json.dumps({name: round(value, 3) for name, value in figures.items()}))


if __name__ == "__main__":
    main()
