"""The last minutes of beats, as both breathing stages need them."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from pipelines.findings import Beat, BeatLabel, Episode, Quality, Relabel, SignalState
from pipelines.signals import Floats, Kind, Stream, primary_stream
from pipelines.stage import Batch

MINUTE_S = 60.0
_LABELS = {label: code for code, label in enumerate(BeatLabel)}


@dataclass(frozen=True, eq=False)
class Stretch:
    """Beats in order, each with the interval that it ends, or NaN."""

    times_s: Floats
    rr_ms: Floats
    labels: Floats

    def labelled(self, *labels: BeatLabel) -> NDArray[np.bool_]:
        return np.array([label in labels for label in _LABELS])[self.labels.astype(np.intp)]

    def intervals_without(self, excluded: NDArray[np.bool_]) -> Floats:
        """NaN for the intervals on either side of these beats."""
        return np.where(excluded | np.r_[False, excluded[:-1]], np.nan, self.rr_ms)


class Pulse:
    """Gathers beats, unusable seconds and fibrillation, and says when minutes fall due.

    Minutes lie on a fixed grid, in groups of `step`. A group is due `wait_s` after its end.
    """

    def __init__(self, streams: Sequence[Stream], step: int, wait_s: float, back_s: float) -> None:
        self.stream = primary_stream(streams)
        self.leads = [self.stream.channels[c].name for c in self.stream.columns(Kind.ECG)]
        self._step_s, self._wait_s, self._back_s = step * MINUTE_S, wait_s, back_s
        self._start_s = math.nan  # of the first minute not yet given
        self._beats: list[tuple[float, float, int]] = []
        self._unusable_s: defaultdict[str, list[float]] = defaultdict(list)
        self._fibrillation: dict[float, float] = {}  # the end of each episode, by its onset

    def due(self, batch: Batch) -> Iterator[tuple[float, float, float]]:
        """Start, end and `known_s` of each group, while this holds just what was known by then."""
        if math.isnan(self._start_s):
            if not (pieces := batch.of(self.stream)):
                return
            self._start_s = pieces[0].start_s // MINUTE_S * MINUTE_S
        due_s = self._due_s()
        for finding in batch.findings:
            if finding.known_s > due_s:
                yield from self._pass_time(min(finding.known_s, batch.until_s))
                due_s = self._due_s()
            if isinstance(finding, Beat):
                rr_ms = finding.rr_ms or math.nan
                self._beats.append((finding.time_s, rr_ms, _LABELS[finding.label]))
            elif isinstance(finding, Relabel):
                self._relabel(finding)
            elif isinstance(finding, Quality):
                if finding.state is not SignalState.GOOD:
                    self._unusable_s[finding.channel].append(finding.time_s)
            elif isinstance(finding, Episode) and finding.name == "atrial_fibrillation":
                end_s = finding.end_s
                self._fibrillation[finding.onset_s] = math.inf if end_s is None else end_s
        if due_s < batch.until_s:
            yield from self._pass_time(batch.until_s)
        if batch.final:
            now_s = batch.until_s if self.stream.rate_hz else math.nextafter(batch.until_s, 0)
            while self._start_s < now_s:
                yield self._start_s, min(self._end_s(), now_s), now_s
                self._start_s = self._end_s()

    def between(self, start_s: float, end_s: float) -> Stretch:
        first, end = (
            bisect_left(self._beats, at_s, key=itemgetter(0)) for at_s in (start_s, end_s)
        )
        values = np.fromiter(chain.from_iterable(self._beats[first:end]), np.float64)
        return Stretch(*values.reshape(-1, 3).T)

    def unusable(self, lead: str, times_s: Floats) -> NDArray[np.bool_]:
        seconds_s = np.array([-math.inf, *self._unusable_s[lead]])
        inside: NDArray[np.bool_] = (
            times_s < seconds_s[np.searchsorted(seconds_s, times_s, side="right") - 1] + 1
        )
        return inside

    def fibrillating(self, start_s: float, end_s: float) -> bool:
        return any(onset < end_s and end > start_s for onset, end in self._fibrillation.items())

    @property
    def needed_from_s(self) -> float:
        return self._start_s - self._back_s

    def _relabel(self, settled: Relabel) -> None:
        place = bisect_left(self._beats, settled.time_s, key=itemgetter(0))
        if place < len(self._beats) and self._beats[place][0] == settled.time_s:
            self._beats[place] = *self._beats[place][:2], _LABELS[settled.label]

    def _end_s(self) -> float:
        return (self._start_s // self._step_s + 1) * self._step_s

    def _due_s(self) -> float:
        return self._end_s() + self._wait_s

    def _pass_time(self, until_s: float) -> Iterator[tuple[float, float, float]]:
        while (due_s := self._due_s()) < until_s:
            yield self._start_s, self._end_s(), due_s
            self._start_s = self._end_s()
            from_s = self.needed_from_s
            self._beats = [beat for beat in self._beats if beat[0] >= from_s]
            for seconds_s in self._unusable_s.values():
                seconds_s[:] = [second_s for second_s in seconds_s if second_s >= from_s - 1]
            self._fibrillation = {a: b for a, b in self._fibrillation.items() if b > from_s}
