"""Asystole and pauses. The absence of beats is not enough: some lead must show a still heart."""

import numpy as np

from pipelines.findings import Beat, Episode
from pipelines.rhythm import episodes
from pipelines.rhythm.episodes import Latch
from pipelines.rhythm.recent import RecentEcg
from pipelines.rhythm.settings import RhythmSettings
from pipelines.rhythm.stillness import P_WAVE_S, T_WAVE_S, Stillness

DETECTOR_DELAY_S = 1.0  # a beat may be on its way for this long
PAUSE_REPEAT_S = 300.0  # pauses closer than this share one notice

# Shares of the wearer's QRS complex.
STILL = 0.4  # P waves stay under this
STILL_AFTER_NOISE = 0.15  # the lulls of a rubbing electrode do not stay under this
AFTER_NOISE_S = 7.0  # for this long
JOLT = 3.0  # an electrode coming off swings further than any beat
JOLT_LEAD_S = 2.0  # and may have passed for the last beats

# The detector may take a P wave or noise for a beat. Such a beat is small, and either doubtful or
# gone from one lead. A true beat that shrinks with the gain is neither.
FAINT = 0.3
SURE = 0.9
GONE = 0.1  # of its size in another lead
LATE_S = 1.2  # a sure beat is checked only after this long


class StandstillWatch:
    def __init__(
        self, settings: RhythmSettings, ecg: RecentEcg, stillness: Stillness, found: list[Episode]
    ) -> None:
        self._settings, self._ecg, self._stillness = settings, ecg, stillness
        self.asystole = Latch(episodes.ASYSTOLE, found, settings.clear_s)
        self._pause = Latch(episodes.PAUSE, found, PAUSE_REPEAT_S, [self.asystole])
        self._beat_s = np.inf  # when the ventricles were last active
        self._resumed_s = -np.inf  # the end of the last gap that could hide a beat
        self._stopped = False  # asystole has been raised, and no beat has come since
        self._jolted_s = np.full(len(ecg.scores), -np.inf)

    def take(self, beat: Beat) -> None:
        doubtful = beat.confidence < SURE or beat.time_s - self._beat_s > LATE_S
        if doubtful and self._is_faint(beat):
            return
        since_s, settings = max(self._beat_s, self._resumed_s), self._settings
        length_s, limit_s = beat.time_s - since_s, settings.asystole_s
        # The ticks have judged any longer wait.
        unjudged = min(settings.pause_s, limit_s) <= length_s < limit_s + 2 * DETECTOR_DELAY_S
        end_s = min(beat.time_s - P_WAVE_S, since_s + limit_s)
        if self._stopped or (unjudged and self._is_still(since_s + T_WAVE_S, end_s)):
            if self._stopped or length_s >= limit_s:
                self.asystole.hold(since_s, beat.time_s, beat.known_s)
            else:
                self._pause.report(since_s, beat.time_s, beat.known_s)
        self._beat_s, self._stopped = beat.time_s, False
        self._stillness.learn(beat)

    def fibrillating(self, until_s: float) -> None:
        if until_s > self._beat_s:
            self._beat_s, self._stopped = until_s, False

    def resume(self, at_s: float) -> None:
        self._resumed_s = at_s

    def abandon(self) -> None:
        """After a long gap, the electrodes must prove themselves with a beat."""
        self._beat_s, self._stopped = np.inf, False
        self._stillness.forget()

    def tick(self, now_s: float, delay_s: float = DETECTOR_DELAY_S) -> None:
        since_s, end_s = max(self._beat_s, self._resumed_s), now_s - delay_s
        limit_s = self._settings.asystole_s
        if not self._stopped and end_s - since_s >= limit_s:
            self._stopped = self._is_still(end_s - limit_s + T_WAVE_S, end_s)
        if self._stopped:
            self.asystole.hold(since_s, end_s, now_s)

    def finish(self, now_s: float) -> None:
        """No beat is on its way any more, so the last second counts too."""
        for share in (1, 0.75, 0.5, 0.25, 0):
            self.tick(now_s, share * DETECTOR_DELAY_S)

    def _is_faint(self, beat: Beat) -> bool:
        sizes = self._stillness.size_of(beat)
        sizes = sizes[(sizes > 0) & (self._ecg.detached_s < self._beat_s)]
        if not len(sizes) or sizes.max() >= STILL:
            return False
        gone = sizes.min() < GONE * sizes.max()
        return bool(gone or (beat.confidence < SURE and sizes.max() < FAINT))

    def _is_still(self, start_s: float, end_s: float) -> bool:
        ecg, stillness = self._ecg, self._stillness
        before_s = self._beat_s - JOLT_LEAD_S
        trusted = np.maximum(self._jolted_s, ecg.detached_s) < before_s
        if not trusted.any():
            return False
        jolted = stillness.swing(max(before_s, start_s - T_WAVE_S - JOLT_LEAD_S), end_s) > JOLT
        self._jolted_s[jolted] = self._beat_s
        still = trusted & ~jolted & (stillness.swing_on_skin(start_s, end_s) < STILL)
        after_noise = still & (ecg.noisy_s > self._beat_s)
        if after_noise.any():
            lull = stillness.swing(end_s - AFTER_NOISE_S, end_s) < STILL_AFTER_NOISE
            still &= lull | ~after_noise
        return bool(still.any())
