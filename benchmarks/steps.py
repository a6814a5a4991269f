"""Step and distance errors, and CPU time: `python -m benchmarks.steps STEPS_FOLDER [SPLIT]`."""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Literal

import numpy as np
from scipy import signal

from benchmarks.annotated import records
from gateway.files.recording import Recording, open_recording
from pipelines.activity.findings import Step
from pipelines.activity.stage import ActivitySettings
from pipelines.pipeline import Pipeline, Plan
from pipelines.signals import Block
from pipelines.stage import Context
from pipelines.wearer import Wearer

Counter = Callable[[Recording, Wearer], list[Step]]


def by_stage(
    recording: Recording, wearer: Wearer, method: Literal["default", "belt"] = "default"
) -> list[Step]:
    plan = Plan(("activity",), {"activity": ActivitySettings(method=method)})
    pipeline = Pipeline(plan, Context(recording.streams, wearer))
    found = [finding for pieces in recording.read(60) for finding in pipeline.feed(pieces)]
    return [step for step in found + pipeline.finish() if isinstance(step, Step)]


def by_band_pass(recording: Recording, wearer: Wearer) -> list[Step]:
    """The usual recipe, on the whole recording at once: 0.5 to 3 Hz, and peaks over 0.05 g."""
    stream = recording.streams[0]
    blocks = [p.counts for pieces in recording.read(60) for p in pieces if isinstance(p, Block)]
    magnitude_g = np.linalg.norm(stream.to_units(np.concatenate(blocks)), axis=1)
    band = signal.butter(4, (0.5, 3), "bandpass", fs=stream.rate_hz, output="sos")
    peaks, _ = signal.find_peaks(signal.sosfiltfilt(band, magnitude_g), height=0.05)
    return [Step(known_s=0, time_s=stream.time_of(peak), length_m=None) for peak in peaks]


def score(folder: Path, counter: Counter = by_stage, split: str = "test") -> dict[str, float]:
    """Mean absolute errors in percent by group, and false steps an hour at a desk."""
    errors: defaultdict[str, list[float]] = defaultdict(list)
    hours: defaultdict[str, float] = defaultdict(float)
    desk_steps, cpu_s = 0, 0.0
    for name, facts in records(folder, split).items():
        recording, group = open_recording(folder / f"{name}.hea"), facts["group"]
        started_s = time.process_time()
        steps = counter(recording, Wearer(height_cm=facts.get("height_cm")))
        cpu_s += time.process_time() - started_s
        hours[group] += (recording.duration_s or 0) / 3600
        if group == "desk":
            desk_steps += len(steps)
            continue
        walks = facts.get("windows", [(0, math.inf)])
        steps = [step for step in steps if any(a <= step.time_s < b for a, b in walks)]
        errors[f"{group}_count"].append(abs(len(steps) / facts["steps"] - 1))
        if "distance_m" in facts and (distance_m := sum(step.length_m or 0 for step in steps)):
            errors[f"{group}_distance"].append(abs(distance_m / facts["distance_m"] - 1))
    return {name: round(100 * fmean(values), 1) for name, values in sorted(errors.items())} | {
        "desk_steps_per_hour": round(desk_steps / hours["desk"], 1),
        "cpu_s_per_hour": round(cpu_s / sum(hours.values()), 2),
    }


def main(folder: str, split: str = "test") -> None:
    counters: dict[str, Counter] = {
        "default": by_stage,
        "belt": partial(by_stage, method="belt"),
        "band-pass": by_band_pass,
    }
    for name, counter in counters.items():
        print(name, score(Path(folder), counter, split))


if __name__ == "__main__":
    main(*sys.argv[1:])
