import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipelines.findings import BeatLabel, SignalState
from pipelines.hrv.findings import HeartMinute
from tests.support.intervals import beats_at, quality_over, rates, run_rr, run_stage
from tests.support.stages import only

GOOD, NOISY, OFF = SignalState.GOOD, SignalState.NOISY, SignalState.LEAD_OFF
EACH_SECOND = beats_at(np.arange(0.5, 59))


@pytest.mark.parametrize("bpm", [20, 25, 74, 220])
def test_a_steady_rate_is_published_once_and_holds(bpm):
    found = run_stage("heart_rate", beats_at(np.arange(0, 60, 60 / bpm)), 60)
    assert rates(found) == [(pytest.approx(3 * 60 / bpm + 1), bpm)]


def test_a_missed_beat_does_not_move_it():
    found = run_stage("heart_rate", beats_at(np.delete(np.arange(60.0), 30)), 60)
    assert [bpm for _, bpm in rates(found)] == [60]


def test_bigeminy_reads_as_its_true_rate():
    assert rates(run_rr([500, 1100] * 20))[-1][1] == 75


def test_it_is_unknown_when_beats_stop_and_starts_afresh():
    beats = beats_at([*range(11), *np.arange(30, 40, 0.5)])
    assert rates(run_stage("heart_rate", beats, 40)) == [(4, 60), (15, None), (32.5, 120)]


def test_it_is_unknown_in_a_gap_but_not_for_a_few_lost_frames():
    beats = beats_at(range(20)) + beats_at(range(23, 40))
    found = run_stage("heart_rate", beats, 40, gaps=[(10.2, 10.25), (20.25, 22.5)])
    assert rates(found) == [(4, 60), (20.5, None), (27, 60)]


def test_it_is_unknown_only_while_every_lead_is_unusable():
    quality = [
        *quality_over(range(10), GOOD, OFF),
        *quality_over(range(10, 20), NOISY, GOOD),
        *quality_over(range(20, 22), NOISY, OFF),
        *quality_over(range(22, 58), GOOD, GOOD),
    ]
    found = run_stage("heart_rate", EACH_SECOND + quality, 60)
    assert rates(found) == [(4.5, 60), (22, None), (24.5, 60)]


def test_minutes_count_beats_by_label_and_say_how_much_was_known():
    labels = {10: BeatLabel.VENTRICULAR, 11: BeatLabel.VENTRICULAR, 70: BeatLabel.SUPRAVENTRICULAR}
    found = run_stage("heart_rate", beats_at(np.arange(0.5, 86), labels), 150)
    rows = [
        (m.start_s, m.end_s, m.mean_bpm, m.beats, m.supraventricular_beats, m.ventricular_beats)
        for m in only(HeartMinute, found)
    ]
    assert rows == [(0, 60, 60, 60, 0, 2), (60, 120, 60, 26, 1, 0), (120, 150, None, 0, 0, 0)]
    assert [m.coverage for m in only(HeartMinute, found)] == [0.925, 0.508, 0]


def test_started_mid_stream_it_keeps_to_the_grid():
    found = run_stage("heart_rate", beats_at(range(100, 175)), 180, start_s=100)
    assert [(m.start_s, m.beats) for m in only(HeartMinute, found)] == [(60, 20), (120, 55)]


@given(st.floats(0.1, 30), st.floats(5, 50), st.floats(0.01, 9))
def test_findings_do_not_depend_on_the_blocks(step_s, gap_s, length_s):
    gaps = [(gap_s, gap_s + length_s)]
    known = [beat for beat in EACH_SECOND if not gap_s <= beat.known_s <= gap_s + length_s + 1]
    known += quality_over([30], OFF, OFF) + quality_over([31], GOOD, OFF)
    whole = run_stage("heart_rate", known, 130, gaps=gaps)
    assert run_stage("heart_rate", known, 130, step_s, gaps) == whole
