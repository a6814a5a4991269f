"""Fits the weights in pipelines/activity/sway.py: `python -m benchmarks.fit_walking STEPS_FOLDER`.

Bounces inside the labelled walks of the `fit` records are walking, and those at a desk are not.
Frail walks are scarce, so slowed and flattened copies of the others are added.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from scipy import signal
from sklearn.linear_model import LogisticRegression

from benchmarks.annotated import records
from pipelines.activity.bounces import Bounce, find_bounces
from pipelines.activity.seconds import Second, Seconds
from pipelines.activity.surroundings import REACH_S, Surroundings
from pipelines.signals import Channel, Floats, Kind, Stream
from pipelines.stage import Samples

# For each group, its weight, and each copy's pace, vertical gain and horizontal gain.
ORIGINAL = (1.0, 1.0, 1.0)
ORDINARY = (0.05, [ORIGINAL, (0.7, 0.49, 0.7), (0.5, 0.25, 0.5)])
IRREGULAR = (2.0, [ORIGINAL, (1, 0.6, 0.8), (0.85, 0.45, 0.7), (0.7, 0.5, 1), (0.9, 0.33, 0.6)])
LIMPING = (0.5, [ORIGINAL, (0.7, 0.49, 0.7), (1, 0.6, 0.8)])
DESK = (3.0, [ORIGINAL, (1, 1.4, 1.4)])
UNLABELLED_WALKS = {"desk_15": (34, 50)}  # model-labelled, from a plot


def altered(acceleration_g: Floats, rate_hz: float, vertical: float, horizontal: float) -> Floats:
    slow = signal.butter(2, 0.25, fs=rate_hz, output="sos")
    gravity = signal.sosfiltfilt(slow, acceleration_g, axis=0)
    turned = gravity + (acceleration_g - gravity) * horizontal
    magnitude = np.linalg.norm(acceleration_g, axis=1, keepdims=True)
    magnitude = magnitude.mean() + (magnitude - magnitude.mean()) * vertical
    result: Floats = turned * magnitude / np.linalg.norm(turned, axis=1, keepdims=True)
    return result


def bounces(acceleration_g: Floats, rate_hz: float) -> Iterator[Bounce]:
    channels = tuple(Channel(axis, Kind.ACCELERATION, "g", 1e-4) for axis in "xyz")
    stream = Stream("trunk", rate_hz, channels)
    counts = np.round(acceleration_g * 1e4).astype(np.int32)
    cutter, surroundings = Seconds(stream), Surroundings(in_g=True)
    seconds = [*cutter.feed(Samples(stream, 0, counts, acceleration_g, 0.0)), *cutter.finish()]
    seconds += [Second(len(seconds) + later, None) for later in range(REACH_S)]
    for scene in map(surroundings.slide, seconds):
        yield from find_bounces(scene) if scene else ()


def examples(path: Path, facts: dict[str, Any]) -> Iterator[tuple[list[float], bool, float]]:
    record, walking = wfdb.rdrecord(str(path)), facts["group"] != "desk"
    slow = IRREGULAR if "windows" in facts else LIMPING
    weight, copies = {"desk": DESK, "slow": slow}.get(facts["group"], ORDINARY)
    skip_from_s, skip_to_s = UNLABELLED_WALKS.get(path.name, (0, 0))
    for pace, vertical, horizontal in copies:
        copy = altered(record.p_signal, record.fs, vertical, horizontal)
        for bounce in bounces(copy, record.fs * pace):
            time_s = bounce.time_s * pace
            labelled = any(a <= time_s < b for a, b in facts.get("windows", [(0, np.inf)]))
            if labelled and not skip_from_s < time_s < skip_to_s:
                yield bounce.sway.features(bounce.swing_g), walking, weight


def main(folder: Path) -> None:
    fit = records(folder, "fit")
    rows = [row for name, facts in fit.items() for row in examples(folder / name, facts)]
    features, walking, weights = zip(*rows, strict=True)
    model = LogisticRegression(C=0.3, max_iter=1000).fit(features, walking, weights)
    print(f"_INTERCEPT = {model.intercept_[0]:.2f}")
    print(f"_WEIGHTS = {tuple(model.coef_[0].round(2).tolist())}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
