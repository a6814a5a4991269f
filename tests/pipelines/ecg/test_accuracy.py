"""Floors just under what the default detector reaches on the `test` records."""

import pytest

from benchmarks.beats.accuracy import measure
from tests.support.recordings import shared


def test_mitdb_with_its_timing_and_ventricular_beats():
    usual, close = measure(shared("data/mitdb"))
    assert usual.beats.f1_pct > 99.96
    assert close.beats.f1_pct > 98.5
    assert usual.ventricular.se_pct > 95.5
    assert usual.ventricular.ppv_pct > 96.5


@pytest.mark.parametrize(
    ("name", "all_leads", "floor_pct"),
    [
        ("nstdb", False, 96.7),
        ("tele", False, 96.6),
        ("icu", False, 96.45),
        ("ludb", False, 99.9),
        ("mitdb", True, 99.96),
        ("nstdb", True, 97.85),
    ],
)
def test_f1(name, all_leads, floor_pct):
    assert measure(shared(f"data/{name}"), all_leads).usual.beats.f1_pct > floor_pct
