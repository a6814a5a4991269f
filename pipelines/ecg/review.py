"""Settles the beats' labels once some later beats are known.

Whether a beat came early, or began a run, often shows only in what follows. So every ten seconds
the latest beats are read together. A possible ventricular run is read at once, without settling.

What a reading covers follows from times alone. So readings are first noted as they fall due, and
then worked out in stacks, which halves their cost for a file.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipelines.ecg import kinds
from pipelines.ecg.comparison import COLUMNS, DESCRIBED, REMEMBERED, Portraits, compare
from pipelines.ecg.detector import Portrait
from pipelines.ecg.findings import Review
from pipelines.ecg.fitted import shipped, shipped_kinds
from pipelines.ecg.labels import OWN_IS_USUAL, SURE_ENOUGH, label_of
from pipelines.ecg.prematurity import AHEAD, Judged, Prematurity
from pipelines.findings import Beat, BeatLabel, Finding, Relabel

STEP_S = 2  # reviews fall just before multiples of this,
EARLY_S = 0.01  # so that the `rhythm` stage has them when it looks
STEPS_A_ROUND = 5
STEPS_BEHIND = 3  # a round settles the beats until this long ago: whole minutes end with one
CONTEXT = 8  # the fewest settled beats that are read along with new ones
LEADS = 2  # the best ones
STALE_S = 30.0  # beats before a longer absence are no neighbours of those after it
STACK = 6  # readings whose arrays fit the processor's cache together

SURE = 0.8
SLOWEST_RUN_S = 0.8
FOLLOW_S = 3.5

VENTRICULAR_BIAS = 0.5  # log odds; a missed ventricular beat matters more than a false one
LIVE_SHARE = 0.3  # of the ventricular odds; the two classifiers err on different wearers


class _Reading(NamedTuple):
    """Places among the beats held. It sees `start` to `end`, and settles `first` to `settled`."""

    now_s: float
    start: int
    first: int
    settled: int
    end: int
    prematurity: Prematurity


class Reviewer:
    def __init__(self) -> None:
        self._kinds = shipped_kinds()
        self._beats: list[Beat] = []
        self._seen: Portraits | None = None  # of the earlier ones
        self._live = np.zeros(0)  # their ventricular log odds, as first judged
        self._portraits: list[Portrait] = []  # of the rest
        self._start = self._settled = 0  # places among them
        self._due: list[_Reading] = []
        self._prematurity = Prematurity()
        self._step = 0  # of the next review
        self._odd = 0  # such beats in a row
        self._suspect_until_s = -math.inf

    def take(self, beat: Beat, portrait: Portrait) -> None:
        self._pass_time(beat.known_s)
        beats = self._beats
        since_s = beat.time_s - beats[-1].time_s if beats else math.inf
        if since_s > STALE_S and self._settled == len(beats):
            self._start, self._prematurity = len(beats), Prematurity()
        plain = beat.label is BeatLabel.NORMAL and beat.confidence >= SURE
        plain |= beat.label is BeatLabel.SUPRAVENTRICULAR and portrait.description[OWN_IS_USUAL] > 0
        self._odd = 0 if plain else self._odd + 1
        if self._odd >= 2 and since_s < SLOWEST_RUN_S:
            self._suspect_until_s = beat.known_s + FOLLOW_S
        beats.append(beat)
        self._portraits.append(portrait)

    def findings(self, until_s: float, *, final: bool) -> list[Finding]:
        """Of the readings that fall due before this time."""
        self._pass_time(until_s)
        if final and self._settled < len(self._beats):
            self._note(until_s, math.inf)
        if not self._due:
            return []
        seen, due, self._due = self._gathered(), self._due, []
        alike: defaultdict[tuple[int, int], list[_Reading]] = defaultdict(list)
        for reading in due:
            alike[reading.end - reading.start, min(reading.end, REMEMBERED)].append(reading)
        odds: dict[_Reading, list[list[float]]] = {}
        for (length, remembered), readings in alike.items():
            for at in range(0, len(readings), STACK):
                stack = readings[at : at + STACK]
                odds.update(
                    zip(stack, self._log_odds(seen, stack, length, remembered), strict=True)
                )
        chances = seen.chance.tolist()
        found = [each for reading in due for each in self._read(reading, odds[reading], chances)]
        self._forget(seen)
        return found

    def _pass_time(self, until_s: float) -> None:
        while (now_s := self._step * STEP_S - EARLY_S) < until_s:
            if self._settled == len(self._beats):
                self._step = max(self._step + 1, math.floor(until_s / STEP_S))
                continue
            if self._step % STEPS_A_ROUND == STEPS_BEHIND:
                self._note(now_s, (self._step - STEPS_BEHIND) * STEP_S)
            elif now_s < self._suspect_until_s:
                self._note(now_s, -math.inf)
            self._step += 1

    def _note(self, now_s: float, settle_before_s: float) -> None:
        first, end = self._settled, len(self._beats)
        self._start = max(self._start, min(end - kinds.WINDOW, first - CONTEXT))
        self._settled += sum(beat.time_s < settle_before_s for beat in self._beats[first:])
        self._due.append(_Reading(now_s, self._start, first, self._settled, end, self._prematurity))

    def _gathered(self) -> Portraits:
        if self._portraits:
            new, self._portraits = Portraits.of(self._portraits), []
            live = np.array(shipped().labels(new.facts[:, 0, :DESCRIBED].tolist()))
            self._live = np.concatenate([self._live, live[:, 2] - live[:, :2].max(axis=1)])
            if self._seen:
                new = Portraits._make(map(np.concatenate, zip(self._seen, new, strict=True)))
            self._seen = new
        assert self._seen
        return self._seen

    def _forget(self, seen: Portraits) -> None:
        if (spare := min(self._start, len(self._beats) - REMEMBERED)) > 0:
            del self._beats[:spare]
            self._seen = Portraits._make(field[spare:] for field in seen)
            self._live = self._live[spare:]
            self._start, self._settled = self._start - spare, self._settled - spare

    def _log_odds(
        self, seen: Portraits, readings: list[_Reading], length: int, remembered: int
    ) -> list[list[list[float]]]:
        """For each reading, a row for each of the network's columns, and a value a beat."""
        count = min(length, remembered)  # beats may outnumber the portraits
        places = np.add.outer([reading.end for reading in readings], np.arange(-remembered, 0))
        rr_ms = [[b.rr_ms or np.nan for b in self._beats[r.start : r.end]] for r in readings]
        trust = seen.trust[places[:, -count:]].mean(axis=1)
        best = (-trust).argsort(kind="stable")[:, :LEADS]
        trust = trust[np.arange(len(best))[:, None], best]
        shares = np.exp(trust - trust[:, :1])
        shares /= shares.sum(axis=1, keepdims=True)
        compared = compare(seen, places, best, count)
        if count < length:
            unseen = np.zeros((*best.shape, length - count, COLUMNS), np.float32)
            compared = np.concatenate([unseen, compared], axis=2)
        by_lead = self._kinds.log_odds(compared, np.array(rr_ms)[:, None])
        total = (shares[..., None, None] * by_lead).sum(axis=1, dtype=np.float64)
        ventricular = total[:, -count:, kinds.VENTRICULAR]
        ventricular += LIVE_SHARE * (self._live[places[:, -count:]] - ventricular)
        odds: list[list[list[float]]] = total.swapaxes(1, 2).tolist()
        return odds

    def _read(
        self, reading: _Reading, odds: list[list[float]], chances: list[float]
    ) -> list[Finding]:
        now_s, start, first, settled, end, _ = reading
        found = self._settle(reading, odds, chances) if settled > first else []
        review = Review(
            known_s=now_s,
            beats=tuple(self._beats[start:end]),
            settled=range(first - start, settled - start),
            ventricular_odds=tuple(odds[kinds.VENTRICULAR]),
            run_odds=tuple(odds[kinds.IN_RUN]),
            fibrillation_odds=tuple(odds[kinds.FIBRILLATING]),
        )
        return [*found, review]

    def _settle(
        self, reading: _Reading, odds: list[list[float]], chances: list[float]
    ) -> list[Relabel]:
        now_s, start, first, settled, end, prematurity = reading
        beats = self._beats
        judged, certainties = [], []
        for place in range(first, min(end, settled + AHEAD)):
            column = place - start
            ventricular = odds[kinds.VENTRICULAR][column] + VENTRICULAR_BIAS
            label, sure = label_of([0, odds[kinds.SUPRAVENTRICULAR][column], ventricular])
            fibrillation = odds[kinds.FIBRILLATING][column]
            twice = label is beats[place].label is BeatLabel.VENTRICULAR
            judged.append(Judged(beats[place].rr_ms, label, twice, fibrillation, chances[place]))
            certainties.append(sure)
        found = []
        for n, beat in enumerate(beats[first:settled]):
            label = prematurity.label(judged[n : n + AHEAD])
            if label is not beat.label:
                sure = certainties[n] if label is judged[n].label else SURE_ENOUGH
                sure = round(sure * judged[n].chance, 3)
                beats[first + n] = replace(beat, label=label, confidence=sure)
                found.append(
                    Relabel(known_s=now_s, time_s=beat.time_s, label=label, confidence=sure)
                )
        return found
