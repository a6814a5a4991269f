"""Reads a set of annotated recordings: a folder, with `truth.json` beside the records."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gateway.files.recording import ReadOptions, Recording, open_recording
from gateway.scoring.annotations import read_reference
from gateway.scoring.comparison import Reference


@dataclass(frozen=True)
class Annotated:
    name: str
    recording: Recording  # its first lead
    reference: Reference


def annotated(folder: Path, split: str = "test") -> Iterator[Annotated]:
    for name, facts in json.loads((folder / "truth.json").read_text()).items():
        if facts["split"] != split:
            continue
        recording = open_recording(folder / f"{name}.hea", ReadOptions(channels="0"))
        labels = folder / f"{name}.atr"
        reference = Reference(np.empty(0), np.empty(0, np.str_))  # all artefact
        if labels.exists():
            reference = read_reference(labels, recording.streams[0].rate_hz or 0)
        skipped = [*reference.skipped, *facts.get("skip", [])]
        yield Annotated(name, recording, replace(reference, skipped=skipped))
