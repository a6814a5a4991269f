"""The wearer's recent rhythm, as a witness for or against a doubtful beat. Times are in seconds."""

import math
from collections import deque

SHORT_MEMORY_S, LONG_MEMORY_S = 2.5, 10.0
LONGEST_INTERVAL_S = 3.5
ONSET_S = 0.3  # a run that starts in hum rings the filters this long
SURE = 0.8  # the network's probability from which a beat may anchor the rhythm


def _within(value: float, limit: float) -> float:
    return limit if value > limit else -limit if value < -limit else value


class Pace:
    def __init__(self) -> None:
        self._intervals: deque[float] = deque(maxlen=9)
        self._usual_s = 0.8
        self._unevenness = 0.7
        self.restart()

    def restart(self) -> None:
        """After a gap the rhythm is still known, but not where in it the heart is."""
        self.last_s = self._last_sure_s = -math.inf
        self._last_chance = self._short = self._long = 0.0
        self._hills: deque[tuple[float, float]] = deque(maxlen=14)

    def notice(self, time_s: float, chance: float) -> None:
        """Take note of a likely beat, whether it is then accepted or not."""
        self._hills.append((time_s, chance))

    def _echo(self, time_s: float) -> float:
        """The best mean probability of three earlier hills that lead up to this time evenly."""
        best = 0.0
        for last_s, total in self._hills:
            step_s = time_s - last_s
            if not 0.27 < step_s < 1.7:
                continue
            wanted_s, found = last_s - step_s, 1
            for hill_s, chance in reversed(self._hills):
                if abs(hill_s - wanted_s) < 0.07 * step_s + 0.01 and found < 3:
                    total, wanted_s, found = total + chance, hill_s - step_s, found + 1
            best = max(best, total * (found - 1) / 6)
        return best

    def in_doubt(self, time_s: float) -> bool:
        """Whether the last beat was doubtful, or so long ago that the heart may have stopped."""
        return self._last_chance < SURE or time_s - self.last_s > 1.7 * self._usual_s

    def alone(self, time_s: float) -> bool:
        """Whether a beat at this time would open the run, or come out of a silence unheralded."""
        silent_s = time_s - max(0.0, self.last_s)
        return time_s < ONSET_S or (silent_s > LONGEST_INTERVAL_S and self._echo(time_s) < 0.1)

    def support(self, time_s: float) -> list[float]:
        """How a beat at this time would fit the rhythm, and how well beats have been seen."""
        since_s = min(time_s - self.last_s, 10 * LONG_MEMORY_S)
        turns = min(since_s / self._usual_s, 6.0)
        sure_turns = min((time_s - self._last_sure_s) / self._usual_s, 12.0)
        return [
            math.log(min(since_s, LONGEST_INTERVAL_S)),
            math.log(turns),
            2 * min(0.5, abs(turns - max(1, round(turns)))) if turns < 6 else 0.5,
            math.cos(2 * math.pi * sure_turns) * (1 - sure_turns / 12),
            math.log(sure_turns) / 2,
            math.log(self._unevenness + 0.02) / 2 + 1,
            self._last_chance,
            2 * self._echo(time_s),
            self._short * math.exp(-since_s / SHORT_MEMORY_S) * self._usual_s / SHORT_MEMORY_S,
            self._long * math.exp(-since_s / LONG_MEMORY_S) * self._usual_s / LONG_MEMORY_S,
            min(1.0, time_s / LONG_MEMORY_S),
        ]

    def add(self, time_s: float, chance: float) -> tuple[float, float, float]:
        """Take a beat with the network's probability of it, so that no doubt feeds on itself.

        Gives how early it is for the usual interval and for the last, and the unevenness so far.
        """
        interval_s = time_s - self.last_s
        self._short = self._short * math.exp(-interval_s / SHORT_MEMORY_S) + chance
        self._long = self._long * math.exp(-interval_s / LONG_MEMORY_S) + chance
        self.last_s, self._last_chance = time_s, chance
        if chance > SURE:
            self._last_sure_s = time_s
        if interval_s > LONGEST_INTERVAL_S:
            return 0.0, 0.0, self._unevenness
        timing = (0.0, 0.0, self._unevenness)
        if self._intervals:
            early = _within(math.log(self._usual_s / interval_s), 0.7)
            timing = early, _within(math.log(self._intervals[-1] / interval_s), 1), timing[2]
        self._intervals.append(interval_s)
        recent = sorted(self._intervals)
        self._usual_s = recent[len(recent) // 2]
        if quarter := len(recent) // 4:
            self._unevenness = min(0.7, math.log(recent[-1 - quarter] / recent[quarter]))
        return timing
