import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipelines.activity.findings import IntensityMinute
from pipelines.activity.intensity import zone_of
from pipelines.findings import Readings
from pipelines.signals import Channel, Kind, Stream
from pipelines.wearer import Wearer
from tests.support.stages import only, plan, run

RR = Stream("rr", None, (Channel("rr", Kind.RR, "ms"),))
PLAN = plan("intervals", "heart_rate", "intensity")
REST_THEN_EFFORT_MS = [1000] * 120 + [500] * 250


def minutes(wearer, chunk=4096):
    found = run(PLAN, RR, REST_THEN_EFFORT_MS, chunk, wearer=wearer)
    return only(IntensityMinute, found), found


@pytest.mark.parametrize(
    ("wearer", "effort_pct", "zone"),
    [(Wearer(age=70), 75.5, 3), (Wearer(age=70, max_heart_rate_bpm=125), 96.0, 5)],
)
def test_intensity_is_heart_rate_over_the_maximal_rate(wearer, effort_pct, zone):
    (_, rest, _, effort), found = minutes(wearer)
    assert (rest.intensity_pct, rest.zone) == (pytest.approx(effort_pct / 2, abs=0.1), 0)
    assert (effort.start_s, effort.intensity_pct, effort.zone) == (180, effort_pct, zone)
    readings = [r.values for r in only(Readings, found) if "intensity_pct" in r.values]
    assert readings[-1] == {"intensity_pct": effort_pct}


def test_without_an_age_nothing_is_guessed():
    assert minutes(Wearer())[0] == []


def test_a_minute_without_a_heart_rate_has_no_zone():
    ecg = Stream("ecg", 100, (Channel("ecg", Kind.ECG, "mV"),))
    found = run(plan("intensity"), ecg, [0] * 6500, wearer=Wearer(age=50))
    assert [(m.intensity_pct, m.zone) for m in only(IntensityMinute, found)] == [(None, None)]


@settings(max_examples=8)
@given(st.integers(1, 100))
def test_the_size_of_the_blocks_changes_nothing(chunk):
    assert minutes(Wearer(age=40), chunk)[0] == minutes(Wearer(age=40))[0]


def test_the_zones_edges():
    assert [zone_of(pct) for pct in (20, 49.9, 50, 69.9, 70, 90, 130)] == [0, 0, 1, 2, 3, 5, 5]
