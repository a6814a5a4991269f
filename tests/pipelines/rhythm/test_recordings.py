"""Floors just under what the `test` records give. The longest sets are sampled, to save time."""

from itertools import islice

from benchmarks.annotated import records
from benchmarks.rhythm import measure
from tests.support.recordings import shared


def held_back(name, every=1):
    folder = shared(f"data/{name}")
    return folder, dict(islice(records(folder, "test").items(), 0, None, every))


def test_monitor_alarms():
    figures = measure.monitor_alarms(*held_back("alarms"))
    assert figures["score"] >= 82
    assert figures["true_kept_pct"] >= 92


def test_flutter_and_fibrillation_alarm_within_ten_seconds():
    figures = measure.fibrillation(*held_back("vfdb"))
    assert figures["within_10_s"] == figures["episodes"] == 6


def test_electrode_motion_raises_no_critical_alarm():
    assert not measure.everyday(*held_back("nstdb", every=2))["false_critical"]


def test_everyday_arrhythmia_is_kept_with_few_false_alarms():
    figures = measure.everyday(*held_back("mitdb"))
    assert figures["false_critical_per_day"] <= 10
    assert figures["false_runs"] <= 45
    for kind, least_marked in (("ventricular_runs", 18), ("atrial_fibrillation", 70)):
        assert figures[kind]["marked"] >= least_marked
        assert figures[kind]["in_marked_window"] >= 0.95 * figures[kind]["labelled"]


def test_atrial_fibrillation_over_whole_days():
    figures = measure.atrial(*held_back("ltafdb", every=8))
    assert figures["se"] >= 99
    assert figures["sp"] >= 99


def test_healthy_days_are_left_alone():
    assert measure.atrial(*held_back("nsrdb", every=10))["sp"] >= 99.4
