"""CPU time of the rhythm stages alone, in large blocks and in live ones.

python -m benchmarks.rhythm.speed RECORD...
"""

import argparse
import time
from pathlib import Path

from gateway.files.recording import open_recording
from pipelines.catalog import stage_class
from pipelines.pipeline import Pipeline, Plan
from pipelines.signals import Block, primary_stream
from pipelines.stage import Batch, Break, Context, Samples

STAGES = ("rhythm", "atrial_fibrillation")


def cpu_s(record: Path, chunk_s: float) -> tuple[float, float]:
    """Seconds of CPU in the stages, and seconds of ECG."""
    recording = open_recording(record)
    context, stream = Context(recording.streams), primary_stream(recording.streams)
    earlier, batches = Pipeline(Plan(("beats", "quality")), context), []
    for pieces in recording.read(chunk_s):
        signal: list[Samples | Break] = [
            Samples(stream, p.first, p.counts, stream.to_units(p.counts), stream.time_of(p.first))
            for p in pieces
            if isinstance(p, Block) and p.stream == stream.name
        ]
        batches.append(Batch(signal, earlier.feed(pieces), earlier.now_s))
    stages = [kind(kind.Settings(), context) for kind in map(stage_class, STAGES)]
    start_s = time.process_time()
    for batch in batches:
        for stage in stages:
            stage.feed(batch)
    return time.process_time() - start_s, recording.duration_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, nargs="+")
    for record in parser.parse_args().records:
        (bulk_s, duration_s), (live_s, _) = cpu_s(record, 300), cpu_s(record, 0.25)
        print(
            f"{record.stem}: {3600 * bulk_s / duration_s:.2f} s an hour in large blocks, "
            f"{250 * live_s / duration_s:.3f} ms a 250 ms block"
        )


if __name__ == "__main__":
    main()
