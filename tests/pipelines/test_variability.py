import pickle

import numpy as np
import pytest

from pipelines.findings import BeatLabel, Readings, SignalState
from pipelines.hrv.findings import HrvTotals, HrvWindow
from pipelines.pipeline import Pipeline
from pipelines.signals import Block
from pipelines.stage import Context
from tests.support.intervals import RR, beats_at, modulated, quality_over, run_rr, run_stage
from tests.support.recordings import shared
from tests.support.stages import only, plan


def first_window(findings):
    return only(HrvWindow, findings)[0]


def from_beats(rr_ms, labels=None, extra=(), **options):
    times_s = np.concatenate([[0], np.cumsum(rr_ms) / 1000])
    return run_stage("hrv", [*beats_at(times_s, labels), *extra], times_s[-1] + 2, **options)


@pytest.mark.filterwarnings("ignore")
def test_formulas_agree_with_neurokit():
    neurokit2 = pytest.importorskip("neurokit2")
    rr_ms = modulated(280, 900, [(0.1, 40), (0.27, 35)])
    rr_ms = (rr_ms + np.random.default_rng(1).normal(0, 8, len(rr_ms))).round()
    peaks = np.concatenate([[0], np.cumsum(rr_ms)]).astype(int)
    theirs = {
        **neurokit2.hrv_time(peaks, 1000).iloc[0],
        **neurokit2.hrv_nonlinear(peaks, 1000).iloc[0],
    }
    ours = first_window(run_rr(rr_ms))
    assert ours.pnn50_pct > 10
    for name, key in [
        ("avnn_ms", "MeanNN"),
        ("sdnn_ms", "SDNN"),
        ("rmssd_ms", "RMSSD"),
        ("pnn50_pct", "pNN50"),
        ("sd1_ms", "SD1"),
        ("sd2_ms", "SD2"),
    ]:
        assert getattr(ours, name) == pytest.approx(theirs[f"HRV_{key}"], abs=0.001), name


@pytest.mark.parametrize(
    ("mean_ms", "hf_hz"), [(500, 0.38), (800, 0.25), (1000, 0.35), (1300, 0.3)]
)
def test_a_sinusoid_has_half_its_amplitude_squared_in_its_band(mean_ms, hf_hz):
    window = first_window(run_rr(modulated(310, mean_ms, [(0.02, 25), (0.1, 30), (hf_hz, 20)])))
    powers = [window.vlf_ms2, window.lf_ms2, window.hf_ms2]
    assert powers == pytest.approx([312.5, 450, 200], rel=0.03)
    assert window.lf_hf == pytest.approx(2.25, rel=0.03)


def test_power_survives_ectopic_beats_and_a_gap():
    rr_ms = modulated(310)
    labels = dict.fromkeys([*range(20, 380, 45), *range(200, 240)], BeatLabel.VENTRICULAR)
    window = first_window(from_beats(rr_ms, labels))
    assert [window.lf_ms2, window.hf_ms2] == pytest.approx([450, 200], rel=0.06)
    assert window.coverage == pytest.approx(0.85, abs=0.01)


def test_unlabelled_missed_extra_and_ectopic_beats_are_rejected():
    clean = modulated(310)
    times_s = np.concatenate([[0], np.cumsum(clean) / 1000])
    times_s[[50, 150]] -= 0.2
    times_s[250] += 0.15
    times_s = np.sort([*np.delete(times_s, [100, 300]), times_s[200] + 0.3])
    truth = first_window(from_beats(clean))
    window = first_window(from_beats(1000 * np.diff(times_s)))
    assert window.sdnn_ms == pytest.approx(truth.sdnn_ms, rel=0.02)
    assert window.rmssd_ms == pytest.approx(truth.rmssd_ms, rel=0.03)
    unchecked = first_window(run_rr(1000 * np.diff(times_s), hrv={"reject_outliers": False}))
    assert unchecked.rmssd_ms > 1.2 * truth.rmssd_ms


@pytest.mark.parametrize("wave", [(0.1, 250), (0.2, 180), (0.3, 120)])
def test_strong_sinus_arrhythmia_is_left_whole(wave):
    rr_ms = modulated(290, 1000, [wave])
    [totals] = only(HrvTotals, run_rr(rr_ms))
    assert totals.sdnn_ms == pytest.approx(rr_ms.std(ddof=1), rel=0.005)
    assert totals.rmssd_ms == pytest.approx(np.sqrt(np.mean(np.diff(rr_ms) ** 2)), rel=0.005)


@pytest.mark.parametrize("gap_s", [0.0, 20.0])
def test_no_difference_is_taken_across_a_gap(gap_s):
    window = first_window(run_rr([800] * 150, ("lost", gap_s), [860] * 200))
    assert (window.rmssd_ms, window.pnn50_pct) == (0, 0)
    assert window.sdnn_ms == pytest.approx(30, abs=0.5)


def test_no_difference_is_taken_across_a_rejected_beat():
    labels = {151: BeatLabel.SUPRAVENTRICULAR}
    assert first_window(from_beats([800] * 151 + [860] * 220, labels)).rmssd_ms == 0


def test_intervals_in_unusable_signal_do_not_count():
    noisy = quality_over(range(100, 200), SignalState.NOISY, SignalState.FLAT)
    window = first_window(from_beats([1000] * 310, extra=noisy))
    assert window.coverage == pytest.approx(2 / 3, abs=0.005)
    assert (window.avnn_ms, window.lf_ms2) == (1000, None)
    assert window.reason == "no spectrum: normal intervals cover only 66 %"


def test_too_little_gives_unknowns_with_the_reason_and_no_stale_readings():
    found = run_rr(modulated(390), ("lost", 520.0))
    good, thin, empty = only(HrvWindow, found)
    assert good.reason == ""
    assert (thin.sdnn_ms, thin.reason) == (None, "normal intervals cover only 30 %")
    assert (empty.coverage, empty.reason) == (0, "no beats")
    sdnn = [r.values["sdnn_ms"] for r in only(Readings, found) if "sdnn_ms" in r.values]
    assert sdnn == [good.sdnn_ms, None, None]


def test_a_fixed_rate_has_no_ratio():
    window = first_window(run_rr([1000] * 310))
    assert (window.sdnn_ms, window.hf_ms2, window.lf_hf) == (0, 0, None)


@pytest.mark.parametrize(
    ("beats", "ends"), [(30, []), (359, [300]), (400, [300, 400]), (600, [300, 600])]
)
def test_a_last_partial_window_needs_a_minute_and_totals_do_not(beats, ends):
    found = run_rr([1000] * beats)
    assert [window.end_s for window in only(HrvWindow, found)] == ends
    assert [totals.avnn_ms for totals in only(HrvTotals, found)] == [1000]


def test_totals_join_the_windows():
    rr_ms = modulated(1000, waves=[(0.001, 100), (0.25, 40)])
    [totals] = only(HrvTotals, run_rr(rr_ms))
    expected = rr_ms.mean(), rr_ms.std(ddof=1), np.sqrt(np.mean(np.diff(rr_ms) ** 2))
    assert (totals.avnn_ms, totals.sdnn_ms, totals.rmssd_ms) == pytest.approx(expected, abs=0.001)


def test_started_mid_stream_it_keeps_to_the_grid_however_it_is_cut():
    beats = beats_at(400 + np.cumsum(modulated(520)) / 1000)
    found = run_stage("hrv", beats, 930, start_s=400)
    assert [(w.start_s, round(w.coverage, 1)) for w in only(HrvWindow, found)] == [
        (300, 0.7),
        (600, 1),
    ]
    assert run_stage("hrv", beats, 930, 0.25, start_s=400) == found


def test_state_does_not_grow():
    pipeline = Pipeline(plan("intervals", "heart_rate", "hrv"), Context((RR,)))
    sizes = []
    for hour in range(4):
        pipeline.feed([Block("rr", 3600 * hour, np.full((3600, 1), 1_000_000, np.int32))])
        sizes.append(len(pickle.dumps(pipeline)))
    assert sizes[-1] < sizes[0] + 100


def test_record_100_from_its_intervals_alone():
    from gateway.files.scoring.annotations import read_reference

    reference = read_reference(shared("data/mitdb/100.atr"), 360)
    [totals] = only(HrvTotals, run_rr(1000 * np.diff(reference.times_s)))
    assert (totals.avnn_ms, totals.sdnn_ms, totals.rmssd_ms) == pytest.approx((795, 36, 27.5), 0.01)
