"""Ventricular runs, tachycardia and fibrillation.

The waveform network says where the rhythm is ventricular, and the beats say how many and how
fast. The network is costly, so it looks only around beats that are not plainly normal.
"""

import math
from collections import deque
from collections.abc import Sequence

from pipelines.findings import Beat, BeatLabel, Episode
from pipelines.rhythm import episodes
from pipelines.rhythm.episodes import Latch
from pipelines.rhythm.likeness import Likeness
from pipelines.rhythm.recent import RecentEcg
from pipelines.rhythm.settings import RhythmSettings
from pipelines.rhythm.track import FIBRILLATING, VENTRICULAR, Track
from pipelines.rhythm.waveform import FRAME_S, WINDOW_S

# When to look.
FOLLOW_S = 4.5  # a suspect beat is watched until it has passed the middle of a window
OVERDUE_S = 2.6  # no beat reported for this long may be fibrillation
SURE = 0.8  # the confidence of a plainly normal beat
SUDDEN = 0.8  # of the usual interval
SLOWEST_RUN_S = 0.75
ALWAYS_SUSPECT_S = 0.43

# Log odds. They are low, since a missed alarm costs more than a false one, and the network is
# less sure of a wearer that it has not met.
RUN_ODDS = -2.0
TACHYCARDIA_ODDS = -2.0
LABEL_ODDS = 4.0  # between beats that are all labelled ventricular and none
NEUTRAL_SHARE = 0.65
NOISE_ODDS = -1.5  # when no lead is clean
FIBRILLATION_ODDS = -2.5  # within a ventricular rhythm

SHORTEST_RUN_S = 0.7
LEAST_IN_A_RUN = 1.5  # ventricular labels; an unknown one counts half
FIBRILLATION_S = 3.0
# True alarms of monitors often show one beat fewer, or a slightly lower rate.
BEAT_MARGIN = 1
RATE_MARGIN = 0.95


class VentricularWatch:
    def __init__(self, settings: RhythmSettings, ecg: RecentEcg, found: list[Episode]) -> None:
        self._ecg = ecg
        self._track = Track(ecg)
        self._likeness = Likeness(ecg)
        self.run = Latch(episodes.VENTRICULAR_RUN, found, WINDOW_S)
        self.fibrillation = Latch(episodes.FIBRILLATION, found, settings.clear_s)
        self.tachycardia = Latch(
            episodes.VENTRICULAR_TACHYCARDIA, found, settings.clear_s, [self.fibrillation]
        )
        self.quivered_s = -math.inf  # when fibrillation was last seen
        self._count = max(3, settings.ventricular_tachycardia_beats - BEAT_MARGIN)
        rr_s = 60 / (RATE_MARGIN * settings.ventricular_tachycardia_bpm)
        self._longest_s = (self._count - 1) * rr_s
        self._beats: deque[Beat] = deque(maxlen=self._count + 32)  # a window holds at most 32
        self._usual_rr_s = 0.8
        self._look_until_s = -math.inf

    def take(self, beat: Beat) -> None:
        beats = self._beats
        beats.append(beat)
        if len(beats) < 3:
            self._look_until_s = beat.time_s + FOLLOW_S
            return
        first, before = beats[-3], beats[-2]
        rr_s = (beat.time_s - first.time_s) / 2
        fast = rr_s < max(ALWAYS_SUSPECT_S, min(SUDDEN * self._usual_rr_s, SLOWEST_RUN_S))
        if fast or not (_plain(beat) or _plain(before)):
            if first.time_s > self._look_until_s and _plain(first) and rr_s < OVERDUE_S:
                self._likeness.remember(first)
            self._look_until_s = beat.time_s + FOLLOW_S
            if rr_s < OVERDUE_S and _ventricular_share((first, before, beat)) == 1:
                self.run.hold(first.time_s, beat.time_s, beat.known_s)
        self._usual_rr_s += (min(rr_s, OVERDUE_S) - self._usual_rr_s) / 16

    def look(self, now_s: float) -> None:
        overdue = not self._beats or now_s - self._beats[-1].time_s > OVERDUE_S
        going_on = now_s <= max(self._look_until_s, self.quivered_s + FOLLOW_S)
        if not (overdue or going_on) or not self._track.extend(now_s):
            return
        for start_s, end_s in self._track.stretches(FIBRILLATING, FIBRILLATION_ODDS):
            lasting = end_s - start_s > FIBRILLATION_S - FRAME_S / 2
            if lasting and self._track.mean(VENTRICULAR, start_s, end_s) > RUN_ODDS / 2:
                self.quivered_s = end_s
                self.fibrillation.hold(start_s, end_s, now_s)
        for start_s, end_s in self._track.stretches(VENTRICULAR, RUN_ODDS):
            if end_s - start_s > SHORTEST_RUN_S:
                self._look_until_s = max(self._look_until_s, end_s + FOLLOW_S / 2)
                if self._ventricular_beats(start_s - FRAME_S, end_s + FRAME_S) >= LEAST_IN_A_RUN:
                    self.run.hold(start_s, end_s, now_s)
        beats = list(self._beats)
        for end in range(self._count, len(beats) + 1):
            run = beats[end - self._count : end]
            if run[-1].time_s > now_s - WINDOW_S and self._is_tachycardia(run):
                self.tachycardia.hold(run[0].time_s, run[-1].time_s, now_s)

    def _ventricular_beats(self, start_s: float, end_s: float) -> float:
        return sum(_WEIGHTS.get(b.label, 0.0) for b in self._beats if start_s <= b.time_s <= end_s)

    def _is_tachycardia(self, run: Sequence[Beat]) -> bool:
        start_s, end_s = run[0].time_s, run[-1].time_s
        if end_s - start_s > self._longest_s:
            return False
        odds = self._track.mean(VENTRICULAR, start_s, end_s)
        odds += LABEL_ODDS * (_ventricular_share(run) - NEUTRAL_SHARE)
        if min(self._ecg.noisy_s.tolist()) > start_s:
            odds += NOISE_ODDS
        if odds <= TACHYCARDIA_ODDS or any(map(self._breaks_a_run, run)):
            return False
        labelled = any(beat.label is BeatLabel.VENTRICULAR for beat in run)
        return labelled or not self._likeness.is_usual(run)

    def _breaks_a_run(self, beat: Beat) -> bool:
        odds = self._track.mean(VENTRICULAR, beat.time_s, beat.time_s)
        return beat.label is BeatLabel.NORMAL and odds < RUN_ODDS


def _plain(beat: Beat) -> bool:
    return beat.label is BeatLabel.NORMAL and beat.confidence >= SURE


_WEIGHTS = {BeatLabel.VENTRICULAR: 1.0, BeatLabel.UNKNOWN: 0.5}


def _ventricular_share(beats: Sequence[Beat]) -> float:
    return sum(_WEIGHTS.get(beat.label, 0.0) for beat in beats) / len(beats)
