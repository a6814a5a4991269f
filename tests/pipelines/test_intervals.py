import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipelines.findings import Beat, BeatLabel, Episode
from pipelines.hrv.findings import HeartMinute
from pipelines.hrv.intervals import Intervals
from pipelines.signals import NO_CONTACT
from tests.support.intervals import ECG, RR, modulated, rates, run_rr
from tests.support.stages import only


def test_it_applies_only_without_an_ecg():
    assert Intervals.applies([RR])
    assert not Intervals.applies([RR, ECG])


def test_the_first_beat_is_at_the_start():
    beats = only(Beat, run_rr([800, 900]))
    assert [beat.time_s for beat in beats] == pytest.approx([0, 0.8, 1.7])
    assert [beat.rr_ms for beat in beats] == [None, 800, 900]


@pytest.mark.parametrize(
    ("fault", "doubted"),
    [([1600], [21]), ([300, 500], [21]), ([550, 1050], [21]), ([0], [21]), ([9000], [21])],
    ids=["missed", "extra", "ectopic", "zero", "pause"],
)
def test_a_misfit_is_labelled_and_still_passed_on(fault, doubted):
    series = [800] * 20 + fault + [800] * 20
    beats = only(Beat, run_rr(series))
    assert [at for at, beat in enumerate(beats) if beat.label is BeatLabel.UNKNOWN] == doubted
    assert [beat.rr_ms for beat in beats[1:]] == series


def test_deep_breathing_is_normal():
    beats = only(Beat, run_rr(modulated(120, 1000, [(0.1, 220)])))
    assert {beat.label for beat in beats} == {BeatLabel.NORMAL}


def test_lost_contact_is_one_episode_with_no_rate_and_no_interval_across_it():
    found = run_rr([1000] * 10, (NO_CONTACT, 1.0), (NO_CONTACT, 6.0), [1000] * 10)
    episodes = [(e.name, e.onset_s, e.end_s) for e in only(Episode, found)]
    assert episodes == [("lead_off", 10, None), ("lead_off", 10, 17)]
    assert [beat.time_s for beat in only(Beat, found) if beat.rr_ms is None] == [0, 17]
    assert rates(found) == [(3, 60), (10.25, None), (20, 60)]


def test_a_lost_link_is_no_lead_off():
    assert not only(Episode, run_rr([1000] * 5, ("lost", 5.0), [1000] * 5))


series = st.lists(st.sampled_from([0, 90, 400, 790, 800, 830, 1600, 60_000]), max_size=60)
gap = st.tuples(st.sampled_from(["lost", NO_CONTACT]), st.sampled_from([0.0, 0.1, 3.0, 400.0]))


@given(st.lists(series | gap, max_size=5), st.integers(1, 9))
def test_any_series_gives_the_same_findings_however_it_is_cut(parts, chunk):
    whole = run_rr(*parts)
    assert run_rr(*parts, chunk=chunk) == whole
    assert np.all(np.diff([finding.known_s for finding in whole]) >= 0)
    if minutes := only(HeartMinute, whole):
        assert sum(minute.beats for minute in minutes) == len(only(Beat, whole))
