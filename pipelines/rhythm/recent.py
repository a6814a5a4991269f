"""The last half minute of ECG, for a closer look when the beats are not plainly normal."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from pipelines.findings import Quality, SignalState
from pipelines.signals import Floats, Kind, Stream
from pipelines.stage import Samples

KEEP_S = 32.0  # more than the longest run or standstill that the settings can ask about
DETACHED = (SignalState.FLAT, SignalState.LEAD_OFF, SignalState.SATURATED)


class RecentEcg:
    """Blocks are kept as they came and joined only on demand, which is seldom."""

    def __init__(self, stream: Stream) -> None:
        assert stream.rate_hz is not None
        self.rate_hz = stream.rate_hz
        self._start_s = stream.start_s
        self._columns = stream.columns(Kind.ECG)
        channels = [stream.channels[column] for column in self._columns]
        self._leads = {channel.name: lead for lead, channel in enumerate(channels)}
        self._blocks: deque[Samples] = deque()
        self.delay_s = 0.0  # of earlier filters; beats are dated without it
        self.in_mv = np.array([channel.unit == "mV" for channel in channels])
        self.scales = np.array([abs(channel.scale) for channel in channels])
        self.scores = [1.0] * len(channels)  # each lead's quality, smoothed
        self.detached_s = np.full(len(channels), -np.inf)  # when each was last off the skin
        self.noisy_s = np.full(len(channels), -np.inf)

    def add(self, samples: Samples) -> None:
        self._blocks.append(samples)
        self.delay_s = samples.delay_s

    def note(self, quality: Quality) -> None:
        lead = self._leads[quality.channel]
        self.scores[lead] += (quality.score - self.scores[lead]) / 16
        if quality.state in DETACHED:
            self.detached_s[lead] = quality.time_s + 1
        elif quality.state is SignalState.NOISY:
            self.noisy_s[lead] = quality.time_s + 1

    def forget(self, now_s: float) -> None:
        oldest = self._index(now_s - KEEP_S - 1)
        while self._blocks and self._blocks[0].first + len(self._blocks[0].values) < oldest:
            self._blocks.popleft()

    def seen_s(self, start_s: float, end_s: float) -> float:
        """How much of this stretch was not lost in gaps."""
        first, last, count = self._index(start_s), self._index(end_s), 0
        for block in reversed(self._blocks):
            if (end := block.first + len(block.values)) <= first:
                break
            count += max(0, min(end, last) - max(block.first, first))
        return count / self.rate_hz

    def leads(self, end_s: float, length_s: float, *, raw: bool = False) -> Floats | None:
        """A row a lead. Gaps are bridged by lines; None if they are over a quarter of it."""
        result, present = self._cut(end_s, length_s, raw=raw)
        if not present.all():
            known = np.flatnonzero(present)
            if len(known) < 0.75 * len(present):
                return None
            for lead in result:
                lead[:] = np.interp(np.arange(len(lead)), known, lead[known])
        return result

    def unbroken(self, end_s: float, length_s: float) -> Floats | None:
        """As `leads`, but gaps mirror their surroundings, so that a rhythm seems to go on."""
        result, present = self._cut(end_s, length_s, raw=False)
        if present.all():
            return result
        known, lost = np.flatnonzero(present), np.flatnonzero(~present)
        if len(known) < 0.55 * len(present):
            return None
        following = np.searchsorted(known, lost)
        before, after = (known.take(following + n, mode="clip") for n in (-1, 0))
        share = np.where(
            after > before, (lost - before) / np.maximum(after - before, 1), lost < after
        )
        # Counted in known samples, so that a mirror never shows another gap.
        back = known.take(following - (lost - before), mode="clip")
        ahead = known.take(following + (after - lost), mode="clip")
        fade = np.clip(3 * share - 1, 0, 1)
        result[:, lost] = (1 - fade) * result[:, back] + fade * result[:, ahead]
        return result

    def _cut(self, end_s: float, length_s: float, *, raw: bool) -> tuple[Floats, NDArray[np.bool_]]:
        length = round(length_s * self.rate_hz)
        first = self._index(end_s) - length
        result = np.empty((len(self._columns), length))
        present = np.zeros(length, bool)
        for block in reversed(self._blocks):
            offset = block.first - first
            start, end = max(offset, 0), min(offset + len(block.values), length)
            if end <= 0:
                break
            if start < end:
                rows = (block.counts if raw else block.values)[start - offset : end - offset]
                result[:, start:end] = rows.T[self._columns]
                present[start:end] = True
        return result, present

    def _index(self, time_s: float) -> int:
        return round((time_s - self._start_s) * self.rate_hz)
