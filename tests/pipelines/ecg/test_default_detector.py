import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest
import wfdb
from numpy.testing import assert_allclose

from device_drivers.simulation.wearer import SyntheticWearer
from pipelines.ecg.network import Dense
from pipelines.findings import BeatLabel
from tests.support.ecg import (
    MV_PER_COUNT,
    beats_of,
    ecg_mv,
    half_sine,
    hum_mv,
    r_times,
    stream_of,
    times_of,
)
from tests.support.recordings import shared


@pytest.mark.parametrize("rate_hz", [100, 128, 130.063, 250, 400, 513.625, 1000, 2000])
def test_r_peaks_are_found_in_time_and_to_a_fraction_of_a_sample(rate_hz):
    truth = r_times(30)
    beats = beats_of(ecg_mv(truth, 30, rate_hz), stream_of(rate_hz))
    assert_allclose(times_of(beats), truth, atol=0.003)
    assert_allclose([beat.rr_ms for beat in beats[1:]], 1000 * np.diff(truth), atol=1.5)
    assert max(beat.known_s - beat.time_s for beat in beats) < 1.15
    assert {beat.label for beat in beats} == {BeatLabel.NORMAL}


@pytest.mark.parametrize("gain", [0.05, -1, 300])
@pytest.mark.parametrize("unit", ["mV", ""])
def test_gain_offset_and_polarity_do_not_matter(gain, unit):
    truth = r_times(20)
    beats = beats_of(gain * ecg_mv(truth, 20) + 4000, stream_of(unit=unit))
    assert_allclose(times_of(beats), truth, atol=0.003)


@pytest.mark.parametrize("gain", [0.1, 10])
def test_a_sudden_change_of_gain_is_followed(gain):
    truth = r_times(60)
    signal = ecg_mv(truth, 60)
    signal[30 * 250 :] *= gain
    found = times_of(beats_of(signal, stream_of()))
    assert_allclose(found[found > 34], truth[truth > 34], atol=0.005)


@pytest.mark.parametrize("bpm", [25, 40, 150, 220])
def test_slow_and_fast_rhythms_are_followed(bpm):
    truth = r_times(60, bpm)
    assert_allclose(times_of(beats_of(ecg_mv(truth, 60), stream_of())), truth, atol=0.005)
    take = SyntheticWearer(400, bpm).take(60 * 400)
    found = times_of(beats_of(take.ecg_mv, stream_of(400)))
    truth = np.array([beat.r_s for beat in take.beats])
    assert_allclose(found[found < 59.7], truth[truth < 59.7], atol=0.005)


@pytest.mark.parametrize(("rate_hz", "mains_hz"), [(130, 50.1), (130, 59.9), (400, 60.05)])
def test_hum_taller_than_the_ecg_hides_no_beat(rate_hz, mains_hz):
    truth = r_times(20)
    signal = ecg_mv(truth, 20, rate_hz) + hum_mv(20, rate_hz, 2, mains_hz)
    assert_allclose(times_of(beats_of(signal, stream_of(rate_hz))), truth, atol=0.004)


def disturbance(name, seed):
    rng = np.random.default_rng(seed)
    times_s = np.arange(20 * 360) / 360
    if name == "electrode":
        path = str(shared("data/noise/em.hea").with_suffix(""))
        # The end of the recording is the part that the network never heard.
        noise = wfdb.rdrecord(path).p_signal[-7200 * (seed + 1) :, seed % 2][:7200]
        return 0.1 * (noise - noise[0]) / noise.std()
    return {
        "flat": 0 * times_s,
        "last bit": 0.002 * (rng.random(len(times_s)) < 0.01),
        "white": rng.normal(0, 0.1, len(times_s)),
        "drift": np.cumsum(rng.normal(0, 0.01, len(times_s))),
        "p waves": 0.12 * half_sine(times_s % 0.8, 0.3, 0.1) + rng.normal(0, 0.008, len(times_s)),
    }[name]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["flat", "last bit", "white", "drift", "p waves", "electrode"])
def test_twenty_seconds_without_a_heartbeat_give_no_beat(name, seed):
    truth = np.r_[r_times(19.6), 40 + r_times(10)]
    signal = ecg_mv(truth, 50, 360, noise_mv=0) + hum_mv(50, 360, 0.2 * seed)
    signal[20 * 360 : 40 * 360] += disturbance(name, seed)
    signal[40 * 360 :] += disturbance(name, seed)[-1]
    assert_allclose(times_of(beats_of(signal, stream_of(360))), truth, atol=0.005)


@pytest.mark.parametrize("name", ["flat", "last bit", "white", "drift"])
def test_no_beat_where_there_never_was_a_heart(name):
    for seed in range(3):
        assert not beats_of(disturbance(name, seed) + hum_mv(20, 360, seed), stream_of(360))


def test_a_few_counts_in_the_converters_noise_give_no_rhythm():
    path = str(shared("data/noise/bw.hea").with_suffix(""))
    counts = wfdb.rdrecord(path, physical=False).d_signal[:, 0]
    assert len(beats_of(counts * MV_PER_COUNT, stream_of(360))) < 30  # in half an hour


@pytest.mark.parametrize("mains_hz", [50.05, 60])
@pytest.mark.parametrize("start", range(6))
def test_the_onset_of_hum_is_no_beat(mains_hz, start):
    assert not beats_of(hum_mv(3, 360, 1, mains_hz)[start:], stream_of(360))


def test_a_pacemakers_spikes_are_no_beats():
    truth = r_times(30, 60)
    signal = ecg_mv([], 30, 500, wide_s=truth)
    for lead_s in (0.08, 0.26):
        signal[np.rint((truth - lead_s) * 500).astype(int)] += 6
    assert_allclose(times_of(beats_of(signal, stream_of(500))), truth, atol=0.04)


def test_early_beats_are_labelled_by_their_shape():
    normal = 0.6 + 0.85 * np.arange(60)
    normal[40:] -= 0.3
    wide = normal[[20, 30]] - 0.33
    normal = np.delete(normal, [20, 30])
    beats = beats_of(ecg_mv(normal, 51, wide_s=wide), stream_of())
    odd = {n: beat.label for n, beat in enumerate(beats) if beat.label != BeatLabel.NORMAL}
    assert odd == {20: "ventricular", 30: "ventricular", 40: "supraventricular"}
    assert all(0.5 < beat.confidence <= 1 for beat in beats)


@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("others", [1, 7])
@pytest.mark.parametrize("name", ["flat", "white", "drift", "electrode"])
def test_dead_and_noisy_leads_do_no_harm(name, others, place):
    truth = r_times(20)
    leads = [10 * disturbance(name, seed) for seed in range(others)]
    leads.insert(place, ecg_mv(truth, 20, 360))
    beats = beats_of(np.transpose(leads), stream_of(360, others + 1))
    assert_allclose(times_of(beats), truth, atol=0.008)


def test_leads_stand_in_for_each_other():
    truth = r_times(40)
    signal = np.c_[ecg_mv(truth, 40), -0.5 * ecg_mv(truth, 40, seed=1)]
    signal[10 * 250 : 20 * 250, 0] = signal[25 * 250 : 35 * 250, 1] = 0
    assert_allclose(times_of(beats_of(signal, stream_of(leads=2))), truth, atol=0.005)


def test_the_networks_sums_stay_exact_on_extreme_input(monkeypatch):
    largest = []
    rectified = Dense.rectified

    def watched(dense, rows):
        # No partial sum can pass the sum of all the terms of one sign.
        largest.append(
            (np.abs(rows) @ np.abs(dense.matrix) + np.abs(rows @ dense.matrix)).max() / 2
        )
        return rectified(dense, rows)

    monkeypatch.setattr(Dense, "rectified", watched)
    signal = np.zeros(60 * 250)
    signal[40 * 250 :] = 1e6 * np.random.default_rng(0).choice([-1, 1], 20 * 250)
    beats_of(signal, stream_of())
    assert max(largest) < 2**24 / 512


def test_weights_are_small_and_need_only_numpy():
    sizes = [len(file.read_bytes()) for file in (files("pipelines.ecg") / "weights").iterdir()]
    assert sum(sizes) < 500_000
    code = (
        "import sys, pipelines.ecg.default, pipelines.ecg.quality; sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
