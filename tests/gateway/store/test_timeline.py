import numpy as np
import pytest

from gateway.store.timeline import AnchorKeeper, Timeline


def timeline_for(signal_s, arrival_s):
    keeper = AnchorKeeper()
    for pair in zip(signal_s.tolist(), arrival_s.tolist(), strict=True):
        keeper.observe(*pair)
    return keeper, Timeline(sorted(keeper.unsaved.items()))


@pytest.mark.parametrize("ppm", [-200, 0, 200, 5000])
def test_a_drifting_crystal_gives_true_times_for_a_day(ppm):
    signal_s = np.arange(0.25, 86_400, 0.25)
    true_s = 500 + signal_s / (1 + ppm * 1e-6)
    delays_s = 0.005 + np.random.default_rng(0).exponential(0.04, len(signal_s))
    delays_s[100_000:100_016] += np.arange(4, 0, -0.25)  # a stall, and the burst after it
    keeper, timeline = timeline_for(signal_s, np.maximum.accumulate(true_s + delays_s))
    limit_s = 0.1 if abs(ppm) <= 200 else 0.4
    assert np.abs(timeline.all_to_utc(signal_s) - true_s).max() < limit_s
    assert abs(keeper.to_boot(signal_s[-1]) - true_s[-1]) < limit_s
    assert timeline.to_signal(timeline.to_utc(40_000.0)) == pytest.approx(40_000.0)
    assert len(keeper.unsaved) <= (1 if ppm == 0 else 2900)


def test_a_source_that_replays_quickly_keeps_its_sample_spacing():
    signal_s = np.arange(2.5, 3000, 2.5)
    _, timeline = timeline_for(signal_s, 500 + signal_s / 10)
    assert np.allclose(np.diff(timeline.all_to_utc(signal_s)), 2.5)


def test_a_jump_in_the_offset_leaves_earlier_hours_alone():
    signal_s = np.arange(0.25, 7200, 0.25)
    true_s = 500 + signal_s + 3 * (signal_s > 3600)
    _, timeline = timeline_for(signal_s, true_s)
    times_s = timeline.all_to_utc(signal_s)
    settled = (signal_s < 3500) | (signal_s > 3900)
    assert np.abs(times_s - true_s)[settled].max() < 0.03
    assert (np.diff(times_s) > 0.24).all()
