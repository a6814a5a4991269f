"""The power-saving transmit policy: a summary of every window, and raw signal when called for."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from pydantic import Field

from pipelines.findings import Beat, Episode, Finding
from pipelines.hrv.findings import HrvWindow
from pipelines.rules import summary
from pipelines.rules.findings import NodeWindow, RawSpan, Transmission
from pipelines.rules.raw_size import RawSize
from pipelines.signals import Stream
from pipelines.stage import Batch, Context, Stage, StageSettings

WINDOW_S = 300.0
_SETTLE_S = 15.0  # a window's last beats, its HRV and most episodes are known by then
_REACH_BACK_S = 2 * WINDOW_S  # for an episode that is recognised long after its onset
_ALARM_STRIP_S = 60.0  # the most that goes out ahead of its window


class TransmitSettings(StageSettings):
    mode: Literal["power_saving", "full", "summary_only"] = "power_saving"
    margin_s: float = Field(30, ge=0, le=WINDOW_S)


@dataclass
class _Window:
    beats: int = 0
    intervals: int = 0
    intervals_ms: float = 0.0
    figures: dict[str, float | None] = field(default_factory=dict)


class TransmitPolicy(Stage):
    Settings = TransmitSettings
    yields = (Transmission, RawSpan)

    def __init__(self, settings: TransmitSettings, context: Context) -> None:
        self._settings = settings
        self._size = RawSize(context.streams)
        self._next: int | None = None  # the window to close next
        self._windows: defaultdict[int, _Window] = defaultdict(_Window)
        self._episodes: dict[tuple[str, float], Episode] = {}
        self._sent: list[tuple[float, float]] = []
        self._raw_bytes = 0
        self._found: list[Finding] = []

    @classmethod
    def applies(cls, streams: Sequence[Stream]) -> bool:
        return True

    def retune(self, settings: TransmitSettings) -> bool:
        self._settings = settings
        return True

    def feed(self, batch: Batch) -> list[Finding]:
        self._size.note(batch.pieces)
        if self._next is None:
            start_s = min((piece.start_s for piece in batch.pieces), default=batch.until_s)
            self._next = max(0, int(start_s // WINDOW_S))
        for finding in batch.findings:
            if isinstance(finding, (Beat, HrvWindow, Episode, NodeWindow)):
                self._close_before(finding.known_s)
                self._take(finding)
        self._close_before(batch.until_s)
        while batch.final and self._next * WINDOW_S < batch.until_s:
            self._close(batch.until_s, min((self._next + 1) * WINDOW_S, batch.until_s))
        found, self._found = self._found, []
        return found

    def _take(self, finding: Beat | HrvWindow | Episode | NodeWindow) -> None:
        if isinstance(finding, Beat):
            window = self._window_at(finding.time_s)
            window.beats += 1
            if finding.rr_ms is not None:
                window.intervals += 1
                window.intervals_ms += finding.rr_ms
        elif isinstance(finding, Episode):
            self._take_episode(finding)
        else:
            figures = self._window_at((finding.start_s + finding.end_s) / 2).figures
            for name, value in _figures_of(finding).items():
                if figures.get(name) is None:
                    figures[name] = value

    def _take_episode(self, episode: Episode) -> None:
        if not episode.send_raw:
            return
        key = episode.name, episode.onset_s
        if episode.alarm and key not in self._episodes:
            start_s = max(self._with_margin(episode)[0], episode.known_s - _ALARM_STRIP_S)
            self._send(start_s, episode.known_s, episode.name, episode.known_s)
        self._episodes[key] = episode

    def _window_at(self, time_s: float) -> _Window:
        return self._windows[int(time_s // WINDOW_S)]

    def _close_before(self, time_s: float) -> None:
        while (
            self._next is not None and (end_s := (self._next + 1) * WINDOW_S) + _SETTLE_S < time_s
        ):
            self._close(end_s + _SETTLE_S, end_s)

    def _close(self, now_s: float, end_s: float) -> None:
        number = self._next or 0
        start_s = number * WINDOW_S
        episodes = list(self._episodes.values())
        inside = [e for e in episodes if e.onset_s < end_s and _end_of(e) > start_s]
        reason = ", ".join(dict.fromkeys(episode.name for episode in inside))
        if inside or self._settings.mode == "full":
            self._send(start_s, end_s, reason, now_s)
        for episode in episodes:
            first_s, last_s = self._with_margin(episode)
            first_s = max(first_s, start_s - _REACH_BACK_S)
            if episode.onset_s < end_s:
                self._send(first_s, min(last_s, end_s), episode.name, now_s)
            if last_s <= end_s:
                del self._episodes[episode.name, episode.onset_s]

        window = self._windows[number]
        rate = 60_000 * window.intervals / window.intervals_ms if window.intervals_ms else None
        figures = {"heart_rate_bpm": rate} | window.figures
        brief = summary.Summary(number, round(end_s - start_s), window.beats, bool(inside), figures)
        self._found.append(
            Transmission(
                known_s=now_s,
                start_s=start_s,
                end_s=end_s,
                summary_hex=brief.encode().hex(),
                sent_bytes=summary.SIZE + self._raw_bytes,
                full_bytes=summary.SIZE + self._size.of(start_s, end_s),
                reason=reason,
            )
        )
        self._next, self._raw_bytes = number + 1, 0
        for closed in [n for n in self._windows if n <= number]:
            del self._windows[closed]
        self._sent = [span for span in self._sent if span[1] > end_s - _REACH_BACK_S]
        self._size.forget_before(end_s - _REACH_BACK_S)

    def _with_margin(self, episode: Episode) -> tuple[float, float]:
        """An edge on the grid comes from a rule over whole windows, and needs no margin."""
        margin_s = self._settings.margin_s
        first_s, last_s = episode.onset_s, _end_of(episode)
        return (
            first_s - margin_s if first_s % WINDOW_S else first_s,
            last_s + margin_s if last_s % WINDOW_S else last_s,
        )

    def _send(self, start_s: float, end_s: float, reason: str, now_s: float) -> None:
        """Choose what has not been sent yet of this span."""
        if self._settings.mode == "summary_only":
            return
        position_s = max(start_s, 0.0)
        for sent_start_s, sent_end_s in sorted([*self._sent, (end_s, math.inf)]):
            stop_s = min(sent_start_s, end_s)
            if position_s < stop_s and (size := self._size.of(position_s, stop_s)):
                self._raw_bytes += size
                self._sent.append((position_s, stop_s))
                span = RawSpan(known_s=now_s, start_s=position_s, end_s=stop_s, reason=reason)
                self._found.append(span)
            position_s = max(position_s, sent_end_s)


def _end_of(episode: Episode) -> float:
    return math.inf if episode.end_s is None else episode.end_s


def _figures_of(window: HrvWindow | NodeWindow) -> Mapping[str, float | None]:
    if isinstance(window, NodeWindow):
        return {"coverage": None, **window.values}
    return {name: getattr(window, name) for name in summary.FIGURES if hasattr(window, name)}
