import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from device_drivers.simulation.wearer import SyntheticWearer
from pipelines.findings import Episode, Memory, Readings
from pipelines.pipeline import Pipeline
from pipelines.signals import Block, Stream
from pipelines.stage import Context
from pipelines.timing.findings import BeatTiming, TimingWindow
from pipelines.timing.lvef import estimate_lvef
from pipelines.wearer import Wearer
from tests.support.motion import AXES, ECG, one_sensor, time_beats, vest, worn
from tests.support.stages import cut, only, plan, run

PLAN = plan("beats", "cardiac_timing")
GAPS = ((5000, 3), (11_000, 900))


def findings(*spells, stream=None, **options):
    counts, truth = worn(*spells, rate_hz=200)
    columns = [0, 2] if stream else slice(None)
    return time_beats(stream or vest(200), counts[:, columns], [b.r_s for b in truth], **options)


def remembered(found):
    last = only(Memory, found)[-1]
    return {last.key: json.loads(json.dumps(last.value))}


def last_reading(found, name):
    return only(Readings, found)[-1].values[name]


@cache
def gappy(chunk):
    return run(PLAN, vest(), worn((40, {}))[0], chunk, GAPS)


@settings(max_examples=4)
@given(st.integers(30, 5000))
def test_the_size_of_the_blocks_changes_nothing(chunk):
    assert gappy(chunk) == gappy(100_000)


def test_a_beat_that_touches_a_gap_has_no_value():
    timings = only(BeatTiming, gappy(100_000))
    touching = [b for b in timings if -0.6 < b.time_s - 12.5 < 0.2 or -0.6 < b.time_s - 27.5 < 2.4]
    assert touching
    assert {beat.reason for beat in touching} == {"gap"}
    assert sum(not beat.reason for beat in timings) >= len(timings) - 5


def test_each_finding_comes_in_the_batch_that_covers_it_when_started_midway():
    pipeline, before_s, found = Pipeline(PLAN, Context((vest(),))), 0.0, []
    for block in cut(vest(), worn((60, {}))[0], 100):
        batch = pipeline.feed([replace(block, first=block.first + 400 * 1000)])
        ours = only(BeatTiming | TimingWindow, batch)
        assert all(before_s <= finding.known_s < pipeline.now_s for finding in ours)
        before_s, found = pipeline.now_s, found + ours
    spans = [(w.start_s, w.end_s) for w in only(TimingWindow, found)]
    assert spans == [(1000, 1020), (1020, 1050)]
    assert pipeline.readings["pep_ms"] == pytest.approx(73.3, abs=3)


@pytest.mark.parametrize("stages", [("beats",), ("champ_fir", "beats"), ("bandpass", "beats")])
def test_a_filters_delay_is_allowed_for(stages):
    found = run(plan(*stages, "cardiac_timing"), vest(), worn((32, {}))[0])
    assert only(TimingWindow, found)[0].ivct_ms == pytest.approx(35.3, abs=4)
    assert only(TimingWindow, found)[0].pep_ms == pytest.approx(73.3, abs=5)


def test_sensors_in_a_late_stream_of_their_own_and_an_accelerometers_word_on_motion():
    streams = (
        Stream("ecg", 250, (ECG,)),
        Stream("chest", 500, one_sensor().channels[1:]),
        Stream("belt", 50, AXES),
    )
    ecg = 1000 * SyntheticWearer(250).take(250 * 60).ecg_mv[:, None]
    chest = 1024 * SyntheticWearer(500).take(500 * 60).mcg_g[:, 1:2]
    walker = SyntheticWearer(50)
    resting = walker.take(50 * 40).acceleration_g
    walker.cadence_spm = 100
    belt = 1000 * np.vstack([resting, walker.take(50 * 20).acceleration_g])
    pipeline, found = Pipeline(plan("beats", "activity", "cardiac_timing"), Context(streams)), []
    for second in range(62):
        blocks = []
        for stream, counts, late in zip(streams, (ecg, chest, belt), (0, 2, 0), strict=True):
            if (first := (second - late) * stream.rate_hz) >= 0:
                rows = counts[first : first + stream.rate_hz].round().astype(np.int32)
                blocks.append(Block(stream.name, first, rows))
        found += pipeline.feed(blocks)
    assert only(TimingWindow, found)[0].pep_ms == pytest.approx(73.3, abs=3)
    assert {beat.reason for beat in only(BeatTiming, found) if beat.time_s > 41} == {"motion"}


@pytest.mark.parametrize(
    ("spells", "stream", "reason"),
    [
        ([(31, {})], one_sensor(200), "lvef_needs_the_vest"),
        ([(31, {"heart_rate_bpm": 110})], None, "not_at_rest"),
        ([(24, {}), (7, {"cadence_spm": 80})], None, "not_at_rest"),
        ([(31, {"cadence_spm": 80})], None, "motion"),
        ([(31, {"heart_rate_bpm": 0})], None, "too_few_beats"),
    ],
)
def test_lvef_is_only_for_the_vest_at_rest(spells, stream, reason):
    found = findings(*spells, stream=stream)
    (window,) = only(TimingWindow, found)
    assert (window.reason, window.lvef_pct, window.lvef_text) == (reason, None, "")
    assert last_reading(found, "lvef_pct") is None


def test_no_lvef_when_the_beats_disagree():
    counts, truth = worn((31, {}))
    for index, beat in enumerate(truth[:-1]):
        span = slice(round(400 * (beat.r_s - 0.1)), round(400 * (beat.r_s + 0.55)))
        counts[span, 1:] = np.roll(counts[span, 1:], (-4, 0, 4)[index % 3], axis=0)
    (window,) = only(TimingWindow, time_beats(vest(), counts, [beat.r_s for beat in truth]))
    assert (window.reason, window.lvef_text) == ("beats_disagree", "")
    assert window.pep_spread_ms > 10


@pytest.mark.parametrize(
    ("cc", "pct", "text"),
    [(0.24, 58.7, "about 59 %"), (0.56, None, "under 10 %"), (0.1, None, "over 80 %")],
)
def test_lvef_beyond_its_range_has_no_number(cc, pct, text):
    estimate = estimate_lvef(cc, 0.0, "tracked")
    assert estimate.pct == pct
    assert estimate.text == f"{text} (estimate, ±17 points; CHAMP regression, tracked CC)"


def test_high_cc_is_raised_outlasts_a_walk_and_ends_with_recovery():
    found = findings(
        (60, {"preset": "heart_failure"}),
        (60, {"cadence_spm": 90}),
        (100, {"cadence_spm": 0, "preset": "healthy"}),
    )
    raised, ended = only(Episode, found)
    assert (raised.name, raised.onset_s, raised.raised_s, raised.end_s) == ("high_cc", 0, 63, None)
    assert "estimate" in raised.detail
    assert 120 <= ended.end_s <= 150


def test_one_sensor_has_a_trend_but_no_high_cc_warning():
    spells = (65, {}), (150, {"preset": "heart_failure"})
    found = findings(*spells, stream=one_sensor(200), baseline_minutes=1)
    assert not only(Episode, found)
    assert only(TimingWindow, found)[1].cc_change_pct == pytest.approx(0, abs=2)
    assert last_reading(found, "cc_change_pct") == pytest.approx(96, abs=6)


def test_the_baseline_outlives_the_connection_until_it_is_renamed():
    memory = remembered(findings((65, {}), baseline_minutes=1))
    worse = (65, {"preset": "group_3"})
    later = findings(worse, memory=memory, baseline_minutes=1)
    assert last_reading(later, "cc_change_pct") == pytest.approx(37.7, abs=4)
    assert not only(Memory, later)
    renamed = findings(worse, memory=memory, baseline_minutes=1, baseline_name="new vest")
    assert last_reading(renamed, "cc_change_pct") == pytest.approx(0, abs=2)


@pytest.mark.parametrize("damaged", [None, 7, {"identity": 3}, {"windows": [[1, 0]]}])
def test_a_damaged_baseline_is_learnt_again(damaged):
    found = findings((31, {}), memory={"cardiac_timing_baseline": damaged})
    assert len(remembered(found)["cardiac_timing_baseline"]["windows"]) == 1


def test_readings_do_not_outlast_the_signal():
    counts = np.vstack([worn((65, {}))[0], np.zeros((400 * 700, 5))])
    found = run(PLAN, vest(), counts, gaps=[(400 * 65, 400 * 700)])
    readings = [r.values for r in only(Readings, found) if "cc" in r.values]
    assert None not in readings[1].values()
    assert readings[3]["cc"] is None
    assert set(readings[-1].values()) == {None}


WEAK = (130, {"preset": "heart_failure"})  # a CC of 0.47


def test_high_cc_has_a_limit_to_set_and_can_be_kept_quiet():
    assert not only(Episode, findings(WEAK, high_cc_limit=0.55))
    (episode,) = only(Episode, findings(WEAK, high_cc_limit=0.4, notify=False))
    assert not episode.alarm
    assert "limit of 0.4" in episode.detail


def test_windows_and_one_high_cc_carry_on_through_gaps_and_a_new_limit():
    gaps = [(400 * second, 400) for second in range(4, 128, 4)]
    pipeline, found = Pipeline(PLAN, Context((vest(),))), []
    for piece in cut(vest(), worn(WEAK)[0], 4000, gaps):
        if piece.first == 400 * 100:
            tuned = plan(*PLAN.stages, cardiac_timing={"high_cc_limit": 0.4})
            pipeline.change(tuned, Wearer())
        found += pipeline.feed([piece])
    assert [w.cc for w in only(TimingWindow, found)[1:]] == pytest.approx([0.467] * 3, abs=0.02)
    assert [(e.name, e.end_s) for e in only(Episode, found)] == [("high_cc", None)]


def strap(rate_hz=200):
    return Stream("ecg", 130, (ECG,)), Stream("acceleration", rate_hz, AXES)


def test_a_chest_accelerometer_is_timed_by_the_devices_stamps_as_its_rate_drifts():
    true_hz = 200.2  # which would add 90 ms to PEP by the end
    ecg = 1000 * SyntheticWearer(130).take(130 * 95).ecg_mv[:, None]
    felt_g = SyntheticWearer(true_hz).take(200 * 95).mcg_g[:, 1:2]
    axes = 1000 * (felt_g * [0.1, 0.1, 1] + [0.2, 0.1, 0.97])
    chosen = plan("beats", "activity", "cardiac_timing", cardiac_timing={"accelerometer": True})
    pipeline, found = Pipeline(chosen, Context(strap())), []
    for beating, moving in zip(cut(strap()[0], ecg, 130), cut(strap()[1], axes, 200), strict=True):
        stamped = [
            replace(b, stamp_s=6e8 + b.first / hz) for b, hz in ((beating, 130), (moving, true_hz))
        ]
        found += pipeline.feed(stamped)
    windows = only(TimingWindow, found)
    assert [window.pep_ms for window in windows] == pytest.approx([73.3] * 3, abs=5)
    assert [window.lvet_ms for window in windows] == pytest.approx([306.8] * 3, abs=4)
    assert {window.reason for window in windows} == {"lvef_needs_the_vest"}


def test_a_plain_accelerometer_needs_the_setting_and_a_rate_that_is_high_enough():
    assert PLAN.running(strap()) == ["beats"]
    for rate_hz, setting, message in ((50, True, "needs 200 Hz"), (200, "w", "or x, y, z")):
        chosen = plan(*PLAN.stages, cardiac_timing={"accelerometer": setting})
        with pytest.raises(ValueError, match=message):
            Pipeline(chosen, Context(strap(rate_hz)))


def test_the_setting_does_not_let_in_a_slow_chest_sensor_or_a_slow_ecg():
    chosen = plan(*PLAN.stages, cardiac_timing={"accelerometer": True})
    slow_sensor = Stream("chest", 50, one_sensor().channels[1:])
    with pytest.raises(ValueError, match="needs 200 Hz"):
        Pipeline(chosen, Context((*strap(50), slow_sensor)))
    with pytest.raises(ValueError, match="the ECG is sampled at 60 Hz"):
        Pipeline(chosen, Context((Stream("ecg", 60, (ECG,)), strap()[1])))


def test_a_dead_first_lead_gives_way_to_the_second():
    counts = worn((65, {}), rate_hz=200)[0][:, [0, 0, 2]] * [0, 1, 1]
    stream = Stream("chest", 200, (replace(ECG, name="dead"), *one_sensor().channels))
    found = run(plan("beats", "quality", "cardiac_timing"), stream, counts)
    assert only(TimingWindow, found)[1].pep_ms == pytest.approx(73.3, abs=3)
