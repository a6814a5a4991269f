from pipelines.rhythm.episodes import FIBRILLATION, TACHYCARDIA, Latch


def test_a_condition_that_returns_soon_is_one_episode_ending_when_it_last_held():
    found = []
    latch = Latch(TACHYCARDIA, found, clear_s=10)
    latch.hold(0, 5, 6)
    latch.lapse(14)
    latch.hold(12, 14, 15)
    latch.lapse(24)
    latch.hold(12, 14, 25)  # the same evidence again
    assert [(e.onset_s, e.raised_s, e.end_s) for e in found] == [(0, 6, None), (0, 6, 14)]


def test_an_episode_is_quiet_during_a_graver_one_and_tells_if_it_outlasts_it():
    found = []
    grave = Latch(FIBRILLATION, found)
    latch = Latch(TACHYCARDIA, found, 10, [grave])
    grave.hold(0, 4, 5)
    latch.hold(1, 6, 7)
    grave.end(8)
    latch.hold(3, 9, 10)
    states = [(e.onset_s, e.end_s, e.alarm) for e in found if e.name == "tachycardia"]
    assert states == [(1, None, False), (1, 6, False), (6, None, True)]
