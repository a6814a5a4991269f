from hypothesis import given
from hypothesis import strategies as st

from pipelines.findings import Readings
from pipelines.hrv.findings import HrvWindow
from pipelines.rules.stage import Rules, RuleSet
from pipelines.stage import Batch, Context

FAST = {"name": "fast", "when": {"heart_rate_bpm": {"above": 100}}, "hold_s": 10, "clear_s": 5}
RIGID = {"name": "rigid", "when": {"sdnn_ms": {"below": 20}}, "hold_s": 600}


def rates(*changes):
    return [Readings(known_s=t, values={"heart_rate_bpm": bpm}) for t, bpm in changes]


def feed(stage, findings, cuts):
    found, start_s = [], -1
    for until_s in cuts:
        due = [f for f in findings if start_s <= f.known_s < until_s]
        emitted = stage.feed(Batch([], due, until_s))
        assert all(start_s <= f.known_s < until_s for f in emitted)
        found, start_s = found + emitted, until_s
    return found


def episodes(rules, findings, cuts=(10_000,)):
    found = feed(Rules(RuleSet(rules=rules), Context(())), findings, cuts)
    return [(e.name, e.onset_s, e.raised_s, e.end_s) for e in found]


def test_a_rule_must_hold_before_it_is_raised():
    assert episodes([FAST], rates((0, 120), (9, 80), (20, 120), (50, 80))) == [
        ("fast", 20, 30, None),
        ("fast", 20, 30, 50),
    ]


def test_a_short_lapse_does_not_split_an_episode():
    found = episodes([FAST], rates((0, 120), (20, 99), (24, 120), (30, None), (33, 120)))
    assert found == [("fast", 0, 10, None)]


def test_an_unknown_value_restarts_the_hold():
    assert episodes([FAST], rates((0, 120), (5, None), (6, 120))) == [("fast", 6, 16, None)]


def test_actions_and_priority_reach_the_episode():
    rule = FAST | {"actions": ["alarm", "send_raw"], "priority": "critical", "message": "Look."}
    stage = Rules(RuleSet(rules=[rule, FAST | {"name": "quiet"}]), Context(()))
    loud, quiet = feed(stage, rates((0, 120)), [20])
    assert (loud.alarm, loud.send_raw, loud.priority, loud.detail) == (
        True,
        True,
        "critical",
        "Look.",
    )
    assert (quiet.alarm, quiet.send_raw) == (False, False)


def test_a_rule_over_windows_covers_the_windows_that_matched():
    findings = []
    for number, sdnn_ms in enumerate([10, 50, 10, 10, 10, 50]):
        end_s = 300.0 * (number + 1)
        findings += [
            HrvWindow(known_s=end_s + 2, start_s=end_s - 300, end_s=end_s, coverage=1),
            Readings(known_s=end_s + 2, values={"sdnn_ms": sdnn_ms}),
        ]
    assert episodes([RIGID], findings) == [("rigid", 600, 1202, None), ("rigid", 600, 1202, 1500)]


def test_new_rules_keep_the_episodes_of_unchanged_ones():
    stage = Rules(RuleSet(rules=[FAST | {"name": "dropped"}, FAST]), Context(()))
    assert len(feed(stage, rates((0, 120)), [20])) == 2
    assert stage.retune(RuleSet(rules=[FAST]))
    later = stage.feed(Batch([], rates((21, 120), (40, 60)), 60))
    assert [(e.name, e.onset_s, e.end_s) for e in later] == [("dropped", 0, 20), ("fast", 0, 40)]


@given(
    st.dictionaries(st.integers(0, 99), st.sampled_from([None, 80, 120])),
    st.sets(st.integers(1, 120)),
)
def test_cutting_the_input_changes_nothing(changes, cuts):
    rules = [FAST, FAST | {"name": "at_once", "hold_s": 0, "clear_s": 0}]
    findings = rates(*sorted(changes.items()))
    assert episodes(rules, findings, [*sorted(cuts), 200]) == episodes(rules, findings, [200])
