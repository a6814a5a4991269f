import numpy as np
import pytest
import wfdb
from numpy.testing import assert_allclose

from gateway.errors import InputError
from tests.support.files import START, Loaded, ecg_uv, saved
from tests.support.recordings import shared
from tests.support.tables import ENDS, RR, at, lines


@pytest.mark.parametrize(
    "text",
    [
        lines("", lambda i: f"{RR[i]:.0f}", 300),
        lines("", lambda i: f"{RR[i] / 1000:.3f}", 300),
        lines("", lambda i: f"{RR[i] / 1000:.3f}".replace(".", ","), 300),
        lines("", lambda i: f"{RR[i]:,.0f}", 300),
        lines("", lambda i: f"{RR[i]:,.0f}".replace(",", "."), 300),
        lines("", lambda i: f"{RR[i]:.0f} ms", 300),
        lines("RR-interval [ms]\n", lambda i: f"{RR[i]:.4f}", 300),
        lines("Jane Doe, at rest\n\n", lambda i: f"{RR[i]:.0f}", 300),
        lines("", lambda i: f"{ENDS[i] / 1000:.3f} {RR[i] / 1000:.3f}", 300),
        lines("Elite HRV export\n", lambda i: f"{RR[i]:.0f}", 300),
        lines("2026\nRR\n", lambda i: f"{RR[i]:.0f}", 300),
        lines("RR index,RR (ms)\n", lambda i: f"{i},{RR[i]}", 300),
        lines("RR time,RR interval\n", lambda i: f"{ENDS[i] / 1000},{RR[i] / 1000}", 300),
        lines("time,hr,value\n", lambda i: f"{ENDS[i] / 1000},{6e4 // RR[i]},{RR[i]}", 300),
        lines("0\n", lambda i: f"{ENDS[i] / 1000:.3f}", 300),
        lines(
            "date,rr,since start\n", lambda i: f"{at(ENDS[i], 1000):%F %T},{RR[i]},{ENDS[i]}", 300
        ),
        lines(f"{START}.000000, IBI\n", lambda i: f"{ENDS[i] / 1000:.6f},{RR[i] / 1000:.6f}", 300),
        lines("[Params]\nInterval=238\n[Trip]\n1\n2\n[HRData]\n", lambda i: f"{RR[i]:.0f}", 300),
        ", ".join(f"{rr:.0f}" for rr in RR),
    ],
    ids=lambda text: text[:14],
)
def test_intervals_in_any_usual_form(tmp_path, text):
    loaded = Loaded(saved(tmp_path, text))
    assert (loaded.channels, loaded.rate_hz, loaded.gaps) == ([("rr", "rr", "ms")], None, [])
    assert_allclose(loaded.column, RR)
    assert loaded.recording.duration_s == pytest.approx(ENDS[-1] / 1000)


@pytest.mark.parametrize(("lost", "delay_ms"), [(1, 0), (20, 900)])
def test_time_that_no_interval_accounts_for_is_a_gap(tmp_path, lost, delay_ms):
    stamps_ms = ENDS + np.random.default_rng(0).uniform(0, delay_ms, 300)
    rows = [f"{stamps_ms[i]:.0f};{RR[i]}\n" for i in range(300) if not 100 <= i < 100 + lost]
    loaded = Loaded(saved(tmp_path, "time;RR\n" + "".join(rows)))
    assert loaded.gaps == [(100, 1)]
    assert loaded.gaps_s[0] * 1000 == pytest.approx(RR[100 : 100 + lost].sum(), abs=delay_ms + 1)


@pytest.mark.parametrize("record", ["100", "203", "208", "232"])
def test_real_counts_and_real_intervals_are_told_apart(tmp_path, record):
    base = str(shared(f"data/mitdb/{record}.hea").with_suffix(""))
    counts = wfdb.rdrecord(base, sampto=3600, physical=False).d_signal[:, 0]
    with pytest.raises(InputError, match="--rate"):
        Loaded(saved(tmp_path, "\n".join(map(str, counts))))
    intervals_ms = np.diff(wfdb.rdann(base, "atr").sample) * 1000 // 360
    assert Loaded(saved(tmp_path, "\n".join(map(str, intervals_ms)))).rate_hz is None


@pytest.mark.parametrize(("rate_hz", "middle", "gain"), [(100, 512, 0.2), (500, 1900, 0.7)])
def test_counts_in_the_range_of_intervals_are_not_taken_for_them(tmp_path, rate_hz, middle, gain):
    counts = middle + ecg_uv(rate_hz, 20) * gain
    with pytest.raises(InputError, match=r"--rate.*--kind rr"):
        Loaded(saved(tmp_path, "\n".join(f"{count:.0f}" for count in counts)))


@pytest.mark.parametrize("beats_a_breath", [9, 12, 15])
def test_paced_breathing_is_not_taken_for_an_ecg(tmp_path, beats_a_breath):
    noise_ms = np.random.default_rng(0).normal(0, 10, 1200)
    rr_ms = np.rint(900 + 120 * np.sin(2 * np.pi * np.arange(1200) / beats_a_breath) + noise_ms)
    assert_allclose(Loaded(saved(tmp_path, "\n".join(map(str, rr_ms)))).column, rr_ms)


def test_nor_is_any_five_minutes_of_a_real_reading(tmp_path):
    rows = shared("data/files/elite hrv rr.txt").read_text().split()
    for first in range(0, len(rows) - 400, 100):
        assert Loaded(saved(tmp_path, "\n".join(rows[first : first + 400]))).rate_hz is None
