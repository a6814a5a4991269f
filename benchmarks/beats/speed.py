"""CPU and memory of the default detector, beside NeuroKit2's khamis2016 on the same records.

python -m benchmarks.beats.speed DATA
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import neurokit2
import numpy as np

from benchmarks.annotated import annotated
from gateway.files.analysis import DEFAULT_CHUNK_S
from pipelines.pipeline import Pipeline, Plan
from pipelines.signals import Block, Counts, Stream
from pipelines.stage import Context

LIVE_BLOCK_S = 0.25


def _cpu_s(work: Callable[[], object]) -> float:
    began_s = time.process_time()
    work()
    return time.process_time() - began_s


def _run(
    stages: tuple[str, ...], stream: Stream, counts: Counts, block_s: float, repeats: int = 1
) -> None:
    pipeline = Pipeline(Plan(stages), Context((stream,)))
    step = round(block_s * (stream.rate_hz or 0))
    for repeat in range(repeats):
        for first in range(0, len(counts), step):
            index = repeat * len(counts) + first
            pipeline.feed([Block(stream.name, index, counts[first : first + step])])
    pipeline.finish()


def main(recordings: Path) -> None:
    both = ("beats", "quality")
    spent_s = {"default": 0.0, "default with quality": 0.0, "NeuroKit2, khamis2016": 0.0}
    hours = 0.0
    for record in annotated(recordings / "mitdb"):
        stream = record.recording.streams[0]
        pieces = [piece for chunk in record.recording.read(DEFAULT_CHUNK_S) for piece in chunk]
        counts = np.concatenate([piece.counts for piece in pieces if isinstance(piece, Block)])
        ecg = stream.to_units(counts)[:, 0]
        jobs = (
            partial(_run, ("beats",), stream, counts, DEFAULT_CHUNK_S),
            partial(_run, both, stream, counts, DEFAULT_CHUNK_S),
            partial(neurokit2.ecg_findpeaks, ecg, round(stream.rate_hz or 0), method="khamis2016"),
        )
        for name, job in zip(spent_s, jobs, strict=True):
            if not hours:
                job()  # imports and first use are not timed
            spent_s[name] += _cpu_s(job)
        hours += record.recording.duration_s / 3600
    for name, total_s in spent_s.items():
        print(f"{name}: {total_s / hours:.2f} s of CPU per hour")

    blocks = record.recording.duration_s / LIVE_BLOCK_S
    live_s = _cpu_s(partial(_run, both, stream, counts, LIVE_BLOCK_S))
    print(f"live, with quality: {1000 * live_s / blocks:.2f} ms per block of {LIVE_BLOCK_S} s")
    for repeats in (1, 10):
        job = partial(_run, both, stream, counts, DEFAULT_CHUNK_S, repeats)
        cpu_s = _cpu_s(job)
        tracemalloc.start()
        job()
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{repeats} × 30 minutes: {cpu_s:.2f} s, {peak_mb:.1f} MB at most")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    main(parser.parse_args().recordings)
