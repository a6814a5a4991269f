"""Telling losses from delays, with the whole driver in virtual time."""

import pytest

from tests.support.champ_bytes import frames, plain, schedule, without
from tests.support.virtual_link import replay


def check(count, *losses, **link):
    indices = without(count, *losses)
    got = replay("champ", schedule(indices, jitter_s=0.005, **link))
    assert got.error is None
    assert got.gaps == list(losses)
    assert got.counts.tolist() == [list(plain(index)) for index in indices]
    return got


@pytest.mark.parametrize("chunk_s", [0.005, 0.05, 0.25])
def test_three_and_then_three_hundred(chunk_s):
    got = check(2500, (500, 3), (1200, 300), chunk_s=chunk_s)
    assert got.delivered_before_end > 2300


@pytest.mark.parametrize("lost", [1, 128, 254, 255, 256, 257, 512, 700, 1024, 1900])
def test_a_loss_has_its_exact_size(lost):
    check(2400 + lost, (1200, lost))


@pytest.mark.parametrize("lost", [256, 300])
@pytest.mark.parametrize("after", [10, 100, 400])
def test_a_loss_just_before_the_end(lost, after):
    check(1200 + lost + after, (1200, lost))


@pytest.mark.parametrize(("one", "other"), [(300, 300), (256, 3), (3, 256), (256, 256)])
def test_two_losses_close_together(one, other):
    check(3600, (1200, one), (1400 + one, other))


@pytest.mark.parametrize("catch_up", [1e6, 2, 1.2, 1.05])
@pytest.mark.parametrize("stall_s", [0.64, 1.0, 1.28, 4.5])
def test_a_late_but_whole_burst_is_no_loss(stall_s, catch_up):
    check(6000, stalls=[(3, stall_s)], catch_up=catch_up)


def test_a_burst_that_stalls_again_is_no_loss():
    backlog = [(5.56, frames(range(1200, 1712))), (6.2, frames(range(1712, 2224)))]
    rest = [(at_s, data) for at_s, data in schedule(range(2224, 4000), stalls=[(5, 1.5)])]
    got = replay("champ", schedule(range(1200)) + backlog + rest)
    assert (got.samples, got.gaps) == (4000, [])


@pytest.mark.parametrize("catch_up", [1e6, 2])
@pytest.mark.parametrize("loss", [(1200, 3), (1400, 44), (1200, 300), (1400, 300)])
def test_a_loss_during_a_burst(loss, catch_up):
    check(4400, loss, stalls=[(3, 2)], catch_up=catch_up)


def test_a_delay_that_stays_and_fits_no_turn_is_no_loss():
    late = [(at_s + 1.0, data) for at_s, data in schedule(without(6000, (0, 1200), (4000, 300)))]
    assert replay("champ", schedule(range(1200)) + late).gaps == [(4000, 300)]


@pytest.mark.parametrize("pace", [0.3, 0.9, 0.99, 1.01, 1.3, 4, 100])
def test_another_pace_loses_nothing(pace):
    check(6000, (1000, 3), pace=pace)


@pytest.mark.parametrize("pace", [0.9, 0.98, 1.02, 1.2])
def test_a_drifting_sender_has_its_loss_sized(pace):
    check(8000, (6000, 300), pace=pace)


def test_a_replay_at_full_speed_has_its_loss_sized_by_the_silence():
    bursts = [(0.1, frames(range(2000))), (0.85, frames(range(2300, 4000)))]
    assert replay("champ", bursts, linger_s=1).gaps == [(2000, 300)]


def test_junk_in_place_of_the_lost_frames():
    noise = [(3.05 + step / 20, b"\x00\xaa\xbb") for step in range(12)]
    timed = sorted(schedule(without(3000, (1200, 300))) + noise)
    assert replay("champ", timed).gaps == [(1200, 300)]


def test_samples_are_not_held_for_a_long_catch_up():
    timed = schedule(range(9000), stalls=[(3, 4)], catch_up=1.05)
    assert replay("champ", timed).delivered_before_end > 9000 - 11 * 420


def test_held_samples_are_delivered_in_a_silence():
    got = replay("champ", schedule(without(1600, (1200, 300))), linger_s=2.2)
    assert (got.error, got.delivered_before_end) == (None, 1600)


def test_a_long_silence_is_a_dead_link():
    got = replay("champ", schedule(range(1000)), linger_s=6)
    assert "silent for 5 s" in str(got.error)
    assert got.samples == 1000


def test_the_last_frames_before_a_broken_link_are_delivered():
    got = replay("champ", schedule(range(1030)), sever=True, linger_s=1)
    assert "lost" in str(got.error)
    assert got.samples == 1030


def test_blocks_are_a_quarter_of_a_second():
    assert 36 <= len(check(4000, chunk_s=0.0025).events) <= 44


@pytest.mark.parametrize("tick", [100, 200])
def test_a_loss_shortly_before_a_last_batch_that_is_part_full(tick):
    indices = without(2310, (1600, 300))
    batches = [[i for i in indices if i // tick == n] for n in range(2310 // tick + 1)]
    timed = [((n + 1) * tick / 400, frames(batch)) for n, batch in enumerate(batches) if batch]
    assert replay("champ", timed, linger_s=2.5).gaps == [(1600, 300)]


def test_a_backlog_at_the_start_does_not_hide_a_lost_turn():
    timed = [(max(0.1, at_s - 10), data) for at_s, data in schedule(without(8000, (5000, 256)))]
    assert replay("champ", timed).gaps == [(5000, 256)]


def test_a_replay_at_double_speed_has_an_early_loss_sized_by_the_silence():
    after = [(at_s + 0.375, data) for at_s, data in schedule(range(1300, 2400), pace=2)]
    assert replay("champ", schedule(range(1000), pace=2) + after).gaps == [(1000, 300)]
