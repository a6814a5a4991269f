"""The smart shirt's node: it streams until it is asked to keep windows."""

from collections import deque

import numpy as np

from device_drivers.messages import Message, MessageParser, pack_samples
from device_drivers.simulation.simulator import Faults, FrameSimulator
from device_drivers.simulation.sources import Source
from device_drivers.smart_shirt import (
    ANSWER,
    BEGIN,
    END,
    INDEX,
    LONGEST_WINDOW,
    RAW,
    RAW_HEAD,
    SUMMARY,
    SmartShirt,
    Summary,
)
from pipelines.signals import Block, Counts, Floats, Stream

_WINDOWS_KEPT = 2
_BATTERY_PERCENT = 87
_REFRACTORY_S = 0.22
_SPECTRUM_NEEDS_S = 120
_TACHOGRAM_HZ = 4


class SmartShirtSimulator(FrameSimulator):
    def __init__(self, driver: SmartShirt, source: Source, faults: Faults) -> None:
        super().__init__(driver, source, faults)
        self._sync = bytes.fromhex(driver.settings.sync)
        self._parser = MessageParser(self._sync, INDEX.size)
        self._polled = driver.settings.mode == "polled"
        self._window = 0  # samples; 0 while it streams
        self._filling: list[Counts] = []
        self._windows: deque[Block] = deque(maxlen=_WINDOWS_KEPT)
        if self._polled:
            self._stop()

    def receive(self, data: bytes) -> None:
        super().receive(data)
        for request in self._parser.feed(data):
            number = int.from_bytes(request.payload, "little")
            if request.code == BEGIN and 0 < number <= LONGEST_WINDOW:
                self._window, self._filling = number, []
                self._windows.clear()
                self._start(self.stream)
                self._answer(BEGIN, b"")
            elif request.code == SUMMARY:
                window = next((w for w in self._windows if w.first >= number), None)
                self._answer(SUMMARY, self._summary(window).encode() if window else b"")
            elif request.code == RAW:
                self._send_raw(number)
            elif request.code == END:
                self._window = 0
                if self._polled:
                    self._stop()

    def _answer(self, code: int, payload: bytes) -> bool:
        return self._send([Message(code + ANSWER, payload).encode(self._sync)])[0]

    def _send_raw(self, first: int) -> None:
        window = next((window for window in self._windows if window.first == first), None)
        head = RAW_HEAD.pack(first, window.length if window else 0, round(self._rate_hz), 12)
        sent = self._answer(RAW, head + (pack_samples(window.counts, 12) if window else b""))
        if sent and window and self.on_sent:
            self.on_sent(self.stream, window)

    def _deliver(self, stream: Stream, counts: Counts, first: int) -> None:
        if not self._window:
            super()._deliver(stream, counts, first)
            return
        self._filling.append(counts)
        end = first + len(counts)
        if end // self._window > first // self._window:
            kept = np.concatenate(self._filling)
            while len(kept) >= self._window:
                self._windows.append(Block(stream.name, end - len(kept), kept[: self._window]))
                kept = kept[self._window :]
            self._filling = [kept]

    @property
    def _rate_hz(self) -> float:
        return self.stream.rate_hz or 1

    def _summary(self, window: Block) -> Summary:
        beats_s = _find_beats(self.stream.to_units(window.counts)[:, 0], self._rate_hz)
        return Summary(window.first, window.length, _variability(beats_s), _BATTERY_PERCENT)


def _find_beats(ecg_mv: Floats, rate_hz: float) -> Floats:
    """A node's plain detector: the centre of each burst of steep slope."""
    steepness = (np.diff(ecg_mv, prepend=ecg_mv[0]) * rate_hz) ** 2
    least = 10.0**2  # (mV/s)²: a quiet baseline stays below
    steep = np.flatnonzero(steepness > max(least, 0.25 * np.percentile(steepness, 99.5)))
    bursts = np.split(steep, np.flatnonzero(np.diff(steep) > _REFRACTORY_S * rate_hz / 2) + 1)
    return np.array([np.average(b, weights=steepness[b]) for b in bursts if len(b)]) / rate_hz


def _variability(beats_s: Floats) -> dict[str, float | None]:
    if len(beats_s) < 3:
        return {}
    rr_ms = np.diff(beats_s) * 1000
    changes_ms = np.diff(rr_ms)
    values: dict[str, float | None] = {
        "heart_rate_bpm": 60_000 / rr_ms.mean(),
        "avnn_ms": rr_ms.mean(),
        "sdnn_ms": rr_ms.std(ddof=1),
        "rmssd_ms": np.sqrt(np.mean(changes_ms**2)),
        "pnn50_pct": 100 * float(np.mean(np.abs(changes_ms) > 50)),
    }
    if beats_s[-1] - beats_s[1] >= _SPECTRUM_NEEDS_S:
        even = np.interp(np.arange(beats_s[1], beats_s[-1], 1 / _TACHOGRAM_HZ), beats_s[1:], rr_ms)
        power = 2 * np.abs(np.fft.rfft(even - even.mean()) / len(even)) ** 2
        hz = np.fft.rfftfreq(len(even), 1 / _TACHOGRAM_HZ)
        low, high = power[(hz >= 0.04) & (hz < 0.15)].sum(), power[(hz >= 0.15) & (hz < 0.4)].sum()
        values |= {"lf_ms2": low, "hf_ms2": high, "lf_hf": low / high if high else None}
    return values
