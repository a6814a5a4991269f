"""Turns rules that match for long enough into episodes.

Most rules are *live*: they are judged whenever an attribute changes, with timers for their hold
and clear times. A rule over a window's figures alone is judged when the window closes, and its
episode covers the windows that matched rather than the minutes after them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import Self

from pydantic import Field, model_validator

from pipelines.findings import Episode, Finding, Readings, columns_of
from pipelines.hrv.findings import HrvWindow
from pipelines.rules.automaton import Automaton, set_bits
from pipelines.rules.findings import NodeWindow
from pipelines.rules.rule import MAX_RULES, Action, Rule
from pipelines.signals import Stream
from pipelines.stage import Batch, Break, Context, Stage, StageSettings

_HRV_FIGURES = frozenset(columns_of(HrvWindow))
_GAP_SHADOW_S = 5.0  # a value that becomes unknown this soon after a gap is unknown because of it
_GAP_PATIENCE_S = 30.0  # for this long, a rule then keeps its timer and its episode


class RuleSet(StageSettings):
    rules: tuple[Rule, ...] = Field((), max_length=MAX_RULES)

    @cached_property
    def automaton(self) -> Automaton:
        return Automaton([rule.when for rule in self.rules])

    @model_validator(mode="after")
    def _compiles(self) -> Self:
        _ = self.automaton
        return self

    def matching(self, values: Mapping[str, float | None]) -> list[Rule]:
        return [self.rules[n] for n in set_bits(self.automaton.match(values))]


@dataclass
class _Course:
    """A rule on its way to an episode, or in one."""

    rule: Rule
    onset_s: float
    episode: Episode | None = None
    lapsed_s: float | None = None  # since when the rule has not matched
    in_gap: bool = False  # it lapsed for want of signal
    resumed_s: float = -math.inf

    @property
    def deadline_s(self) -> float:
        if self.lapsed_s is not None:
            clear_s = self.rule.clear_s if self.episode else 0.0
            return self.lapsed_s + max(clear_s, _GAP_PATIENCE_S * self.in_gap)
        return math.inf if self.episode else max(self.onset_s + self.rule.hold_s, self.resumed_s)


class Rules(Stage):
    Settings = RuleSet
    yields = (Episode,)

    def __init__(self, settings: RuleSet, context: Context) -> None:
        self._values: dict[str, float | None] = {}
        self._node_values: Mapping[str, float | None] = {}
        self._courses: dict[str, _Course] = {}
        self._found: list[Finding] = []
        self._now_s = 0.0
        self._gaps: list[Break] = []
        self.retune(settings)

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        return True

    def retune(self, settings: RuleSet) -> bool:
        """Rules that stay keep their episodes, so that an edit sends no second notice."""
        self._set = settings
        self._numbers = {rule.name: n for n, rule in enumerate(settings.rules)}
        self._windowed = self._rules_within(_HRV_FIGURES.union(self._node_values))
        self._matched = 0
        for name, course in list(self._courses.items()):
            if course.rule not in settings.rules:
                self._end(course, self._now_s, self._now_s)
            elif course.lapsed_s is None:
                self._matched |= 1 << self._numbers[name]
        return True

    def feed(self, batch: Batch) -> list[Finding]:
        self._gaps = [gap for gap in self._gaps if gap.end_s + _GAP_SHADOW_S >= self._now_s]
        self._gaps += [piece for piece in batch.pieces if isinstance(piece, Break)]
        relevant = [f for f in batch.findings if isinstance(f, (Readings, HrvWindow, NodeWindow))]
        for known_s, together in groupby(relevant, key=attrgetter("known_s")):
            self._run_timers(known_s)
            self._take(list(together), known_s)
        self._run_timers(math.inf if batch.final else batch.until_s, batch.until_s)
        self._now_s = batch.until_s
        found, self._found = self._found, []
        return found

    def _take(self, together: list[Readings | HrvWindow | NodeWindow], now_s: float) -> None:
        window: HrvWindow | NodeWindow | None = None
        for finding in together:
            if isinstance(finding, Readings):
                self._values.update(finding.values)
            elif isinstance(finding, NodeWindow):
                self._node_values, window = finding.values, finding
                self._windowed = self._rules_within(_HRV_FIGURES.union(finding.values))
            elif not self._node_values:
                window = finding
        # A polled wearable has seen the whole window, and we may have seen none of it.
        self._values.update(self._node_values)
        changed = self._set.automaton.match(self._values) ^ self._matched
        for n in set_bits(changed & ~self._windowed):
            self._flip(n, now_s)
        if window is not None:
            for n in set_bits(changed & self._windowed):
                self._flip(n, window.start_s)
            for course in list(self._courses.values()):
                if self._is_windowed(course) and course.deadline_s <= window.end_s:
                    self._fall_due(course, now_s)

    def _flip(self, number: int, at_s: float) -> None:
        self._matched ^= 1 << number
        rule = self._set.rules[number]
        course = self._courses.setdefault(rule.name, _Course(rule, at_s))
        if self._matched >> number & 1:
            course.lapsed_s, course.resumed_s = None, at_s
            return
        course.lapsed_s = at_s
        course.in_gap = (
            not self._is_windowed(course)
            and any(self._values.get(name) is None for name in rule.when)
            and any(gap.start_s <= at_s <= gap.end_s + _GAP_SHADOW_S for gap in self._gaps)
        )
        if course.episode is None and not course.in_gap:
            del self._courses[rule.name]

    def _run_timers(self, before_s: float, latest_s: float = math.inf) -> None:
        if not self._courses:
            return
        due = [c for c in self._courses.values() if c.deadline_s < before_s]
        for course in sorted(due, key=attrgetter("deadline_s")):
            # At the end of the signal, a rule that has lapsed is over; a hold is not met.
            met = course.deadline_s <= latest_s or course.episode is not None
            if met and not self._is_windowed(course):
                self._fall_due(course, min(course.deadline_s, latest_s))

    def _fall_due(self, course: _Course, now_s: float) -> None:
        if course.lapsed_s is not None:
            self._end(course, course.lapsed_s, now_s)
            return
        rule = course.rule
        course.episode = Episode(
            known_s=now_s,
            name=rule.name,
            onset_s=course.onset_s,
            raised_s=now_s,
            priority=rule.priority,
            alarm=Action.ALARM in rule.actions,
            send_raw=Action.SEND_RAW in rule.actions,
            detail=rule.message,
        )
        self._found.append(course.episode)

    def _end(self, course: _Course, end_s: float, now_s: float) -> None:
        del self._courses[course.rule.name]
        if course.episode is not None:
            self._found.append(replace(course.episode, known_s=now_s, end_s=end_s))

    def _is_windowed(self, course: _Course) -> bool:
        return bool(self._windowed >> self._numbers[course.rule.name] & 1)

    def _rules_within(self, attributes: frozenset[str]) -> int:
        return sum(1 << n for n, r in enumerate(self._set.rules) if attributes.issuperset(r.when))
