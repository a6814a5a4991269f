import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_drivers.simulation.wearer import PRESETS, SyntheticWearer


@given(st.lists(st.integers(0, 700), min_size=1, max_size=12), st.sampled_from([35, 72, 190]))
def test_the_sizes_of_the_takes_change_nothing(sizes, heart_rate_bpm):
    whole = SyntheticWearer(250, heart_rate_bpm, cadence_spm=95).take(sum(sizes))
    wearer = SyntheticWearer(250, heart_rate_bpm, cadence_spm=95)
    takes = [wearer.take(size) for size in sizes]
    for name in ("ecg_mv", "mcg_g", "acceleration_g", "beats", "steps_s"):
        joined = [row for take in takes for row in getattr(take, name)]
        np.testing.assert_array_equal(joined, list(getattr(whole, name)))


@pytest.mark.parametrize("preset", PRESETS)
def test_the_true_times_are_the_extremes_of_the_signals(preset):
    take = SyntheticWearer(1000, preset=preset).take(30_000)
    mitral, aortic = take.mcg_g.T[:2]
    for signal, point in [
        (take.ecg_mv, "r_s"),
        (-take.ecg_mv, "q_s"),
        (mitral, "mc_s"),
        (aortic, "ao_s"),
        (aortic, "ac_s"),
    ]:
        at = np.array([round(1000 * getattr(beat, point)) for beat in take.beats[:-1]])
        assert abs(signal[at[:, None] + np.arange(-10, 11)].mean(axis=0).argmax() - 10) <= 1
    heart = PRESETS[preset]
    assert np.mean([beat.pep_ms for beat in take.beats]) == pytest.approx(heart.pep_ms, abs=0.5)
    assert np.mean([beat.lvet_ms for beat in take.beats]) == pytest.approx(heart.lvet_ms, abs=0.5)


def test_the_heart_can_stop_and_start_again():
    wearer = SyntheticWearer(250, 60)
    assert len(wearer.take(250 * 60).beats) == pytest.approx(60, abs=1)
    wearer.heart_rate_bpm = 0
    wearer.take(250)
    stopped = wearer.take(2500)
    assert not stopped.beats
    assert np.ptp(stopped.ecg_mv) < 0.12
    wearer.heart_rate_bpm = 150
    assert len(wearer.take(250 * 60).beats) == pytest.approx(150, abs=1)


def test_standing_shows_gravity_and_walking_shows_steps():
    wearer = SyntheticWearer(100)
    standing = wearer.take(1000)
    assert not standing.steps_s
    assert np.linalg.norm(standing.acceleration_g, axis=1) == pytest.approx(1, abs=0.02)
    wearer.cadence_spm = 100
    walking = wearer.take(6000)
    assert len(walking.steps_s) == 100
    at = np.round(100 * np.array(walking.steps_s)).astype(int) - 1000
    assert walking.acceleration_g[at, 1].min() > 1.2


def test_an_unknown_preset_is_refused():
    with pytest.raises(ValueError, match="choose from healthy"):
        SyntheticWearer(400, preset="athlete")
