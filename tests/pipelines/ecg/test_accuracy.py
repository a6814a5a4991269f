"""Floors just under what the default detector reaches on the `test` records."""

import numpy as np
import pytest

from benchmarks import hrv
from benchmarks.annotated import annotated
from benchmarks.beats.accuracy import CLOSE_S, measure
from benchmarks.beats.arrest import made_up_beats
from gateway.files.scoring.comparison import Comparison, Score
from pipelines.ecg.settling import Settling
from tests.support.recordings import shared


def test_mitdb_with_its_timing_its_ventricular_beats_and_its_variability():
    usual, close, errors_pct = Score(), Score(), []
    for record in annotated(shared("data/mitdb")):
        found = hrv.findings_of(record)
        beats = Settling().feed(found)
        usual += Comparison.of_beats(record.reference, beats).score()
        close += Comparison.of_beats(record.reference, beats, CLOSE_S).score()
        errors_pct += hrv.errors_pct(record.reference, found)
    assert len(errors_pct) > 60
    assert np.all(np.median(errors_pct, axis=0) < 2)
    assert usual.beats.f1_pct > 99.96
    assert close.beats.f1_pct > 98.5
    assert usual.ventricular.se_pct > 96.8
    assert usual.ventricular.ppv_pct > 96.1


@pytest.mark.parametrize(
    ("name", "all_leads", "floor_pct"),
    [
        ("nstdb", False, 97.85),
        ("tele", False, 96.95),
        ("icu", False, 96.65),
        ("ludb", False, 99.9),
        ("nstdb", True, 98.7),
    ],
)
def test_f1(name, all_leads, floor_pct):
    assert measure(shared(f"data/{name}"), all_leads).usual.beats.f1_pct > floor_pct


def test_stopped_hearts_get_no_beat_in_electrode_motion():
    counts = made_up_beats(shared("data/noise").parent, "default")
    assert sum(counts[0.05]) == sum(counts[0.1]) == 0
    assert sum(counts[0.2]) <= 15
