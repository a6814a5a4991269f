"""Counts the beats that detectors make up in 20 s without a heartbeat.

python -m benchmarks.beats.arrest DATA [--detector hdig] [--split fit]

Each mitdb record's heart is stopped in turn at three places, under mains hum and recorded
electrode motion. The noise is from the minutes that the network never heard.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.beats import corpus
from pipelines.ecg.beats import BeatSettings
from pipelines.findings import Beat
from pipelines.pipeline import Pipeline, Plan
from pipelines.signals import Block, Channel, Floats, Kind, Stream
from pipelines.stage import Context

RATE_HZ = 360
STREAM = Stream("ecg", RATE_HZ, (Channel("ecg", Kind.ECG, "mV", 0.005),))
NOISE_SHARES = (0.05, 0.1, 0.2)  # RMS over the QRS height
PLACES_S = (300, 800, 1300)
BEATING_S, STILL_S, HUM_MV = 40, 20, 0.1


def stopped_hearts(mitdb: Path, split: str) -> Iterator[tuple[Floats, float]]:
    """An ECG in mV that is still from BEATING_S on, and its QRS height."""
    for path, facts in corpus.listed(mitdb, split):
        lead, beats_s = corpus.read_signal(path)[0][0], corpus.read_labels(path, facts)[0]
        for place_s in PLACES_S:
            last = int(np.searchsorted(beats_s, place_s))
            stop = round((beats_s[last] + 0.65 * (beats_s[last + 1] - beats_s[last])) * RATE_HZ)
            beating = lead[stop - BEATING_S * RATE_HZ : stop]
            height = np.median(np.ptp(beating.reshape(BEATING_S // 2, -1), axis=1))
            yield np.r_[beating, np.full(STILL_S * RATE_HZ, beating[-1])], float(height)


def invented(ecg_mv: Floats, detector: str) -> int:
    settings = BeatSettings.model_validate({"detector": detector})
    pipeline = Pipeline(Plan(("beats",), {"beats": settings}), Context((STREAM,)))
    counts = np.rint(ecg_mv / STREAM.channels[0].scale).astype(np.int32)[:, None]
    found = pipeline.feed([Block(STREAM.name, 0, counts)])
    return sum(isinstance(each, Beat) and each.time_s > BEATING_S for each in found)


def made_up_beats(data: Path, detector: str, split: str = "test") -> dict[float, list[int]]:
    """In each arrest, by the noise's share of the QRS height."""
    motion = corpus.read_signal(data / "noise/em")[0][:, -corpus.KEPT_BACK_NOISE_S * RATE_HZ :]
    hearts, rng = list(stopped_hearts(data / "mitdb", split)), np.random.default_rng(0)
    length = (BEATING_S + STILL_S) * RATE_HZ
    hum = HUM_MV * np.sin(2 * np.pi * 50 * np.arange(length) / RATE_HZ)
    counts: dict[float, list[int]] = {share: [] for share in NOISE_SHARES}
    for share in NOISE_SHARES:
        for ecg_mv, height in hearts:
            first = rng.integers(motion.shape[1] - length)
            noise = motion[rng.integers(2), first : first + length]
            noisy = ecg_mv + hum + noise * share * height / noise.std()
            counts[share].append(invented(noisy, detector))
    return counts


def main(data: Path, detector: str, split: str) -> None:
    for share, counts in made_up_beats(data, detector, split).items():
        spoiled = np.count_nonzero(counts)
        print(f"noise of {share:.0%}: {sum(counts)} beats, in {spoiled} of {len(counts)} arrests")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--detector", default="default")
    parser.add_argument("--split", default="test", choices=("fit", "test"))
    arguments = parser.parse_args()
    main(arguments.recordings, arguments.detector, arguments.split)
