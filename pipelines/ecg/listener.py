"""Runs the network over one unbroken run, and keeps its outputs lined up with the signal."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pipelines.ecg import network
from pipelines.ecg.conditioning import (
    FRAME,
    FRAME_RATE_HZ,
    HUM_FILTER_DELAY,
    SUBCOUNTS,
    BandFilter,
    Leveller,
    Resampler,
)
from pipelines.ecg.detector import Detector, LeadView
from pipelines.ecg.fitted import shipped
from pipelines.ecg.network import ENCODER_DELAY, TRUNK_DELAY, Network, Weights
from pipelines.ecg.tape import Tape
from pipelines.signals import Channel, Floats
from pipelines.stage import StageSettings

DELAY = ENCODER_DELAY + TRUNK_DELAY
REACH = 4  # frames either side that a hill is compared with
# Frames kept behind the newest: the trunk's lag, and room to look round a beat.
KEPT_FRAMES = DELAY + 20
# The network gives the logarithm of noise over usual height, shifted to be near 0 and kept finite.
NOISE_SHIFT, NOISE_FLOOR = 3.0, 0.015
SLICE_S = 60  # over the leads; longer blocks are cut up, to stay in the processor's cache


class Hill(NamedTuple):
    """A rise in the network's output."""

    frame: int
    position: float  # its centre of mass, in samples of the filtered signal
    chance: float


class Listener:
    """Positions on the tapes are frames, or samples for `band`, of the filtered signal."""

    def __init__(
        self, weights: Weights, rate_hz: float, leads: Sequence[Channel], *, with_trunk: bool
    ) -> None:
        count = len(leads)
        self._with_trunk = with_trunk
        self._slice = math.ceil(SLICE_S * rate_hz / count)
        self._to_subcounts = np.array([[SUBCOUNTS / abs(lead.scale)] for lead in leads])
        self._offsets: Floats | None = None
        self._resampler = Resampler(rate_hz, count)
        self._filter = BandFilter(count)
        self._leveller = Leveller(count)
        self._network = Network(weights, count)
        self._next_second = self._next_frame = 0
        self.band = Tape(count, -KEPT_FRAMES * FRAME, KEPT_FRAMES * FRAME)
        self.usual = Tape(count)  # the height of the peaks
        self.by_lead = Tape(3 * count, -ENCODER_DELAY)  # each of the encoder's columns, by lead
        self.odds = Tape(3, -DELAY)  # the trunk's columns

    def last_needed(self, frame: int) -> int:
        """The input sample that completes this frame."""
        return self._resampler.last_needed((frame + 1) * FRAME - 1)

    def input_position(self, band_position: float) -> float:
        return self._resampler.input_position(band_position - HUM_FILTER_DELAY)

    def slices(self, values: Floats) -> list[Floats]:
        return [values[n : n + self._slice] for n in range(0, len(values), self._slice)]

    def feed(self, values: Floats) -> list[LeadView]:
        if self._offsets is None:
            self._offsets = values[:1].T.copy()
        samples = np.rint((values.T - self._offsets) * self._to_subcounts, order="C")
        resampled = self._resampler.feed(samples)
        if not resampled.size:
            return []
        oldest = self.usual.end - KEPT_FRAMES
        self.band.forget_before(oldest * FRAME)
        for tape in (self.usual, self.by_lead, self.odds):
            tape.forget_before(oldest)
        band = self._filter.feed(resampled)
        inputs, usual = self._leveller.feed(band)
        features, by_lead = self._network.encode(inputs)
        self.band.append(band)
        self.usual.append(usual)
        self.by_lead.append(by_lead.T.reshape(-1, usual.shape[1]))
        if self._with_trunk:
            self.odds.append(self._network.decide(features, by_lead).T)
        return self._views()

    def hills(self, lowest: float) -> Iterator[Hill]:
        """Those that have been completed since the last call."""
        first, end = self._next_frame, self.odds.end - REACH
        if end <= first:
            return
        self._next_frame = end
        chances = probability(self.odds.read(first - REACH, end + REACH)[network.BEAT])
        # A beat's probability is spread over the frames that it may lie in.
        sums = chances[:-2] + chances[1:-1] + chances[2:]
        middle = sums[3:-3]
        tops = (middle > lowest) & (middle > sums[2:-4]) & (middle >= sums[4:-2])
        for top in tops.nonzero()[0].tolist():
            around = sums[top : top + 7].tolist()
            if around.index(max(around)) != 3:
                continue
            a, b, c, d, e = chances[top + 2 : top + 7].tolist()
            total = a + b + c + d + e
            centre = first + top + (d - b + 2 * (e - a)) / total
            yield Hill(first + top, centre * FRAME + (FRAME - 1) / 2, min(1.0, total))

    def _views(self) -> list[LeadView]:
        first = self._next_second * FRAME_RATE_HZ
        seconds = (self.by_lead.end - first) // FRAME_RATE_HZ
        if seconds <= 0:
            return []
        self._next_second += seconds
        last = first + seconds * FRAME_RATE_HZ
        shape = (len(self._to_subcounts), seconds, -1)
        by_lead = self.by_lead.read(first, last).reshape(3, *shape)
        usual = self.usual.read(first, last).reshape(shape) / self._to_subcounts[..., None]
        shares = np.maximum(np.exp(by_lead[network.NOISE] - NOISE_SHIFT) - NOISE_FLOOR, 0)
        noise = np.sqrt(np.add.reduce(np.square(shares * usual), 2) / FRAME_RATE_HZ)
        peak = np.abs(self.band.read(first * FRAME, last * FRAME)).reshape(shape)
        peak = np.maximum.reduce(peak, 2)
        chances = probability(by_lead[network.LEAD_BEAT])
        beat = np.maximum.reduce(chances[..., 1:] + chances[..., :-1], 2)
        columns = [array.T.tolist() for array in (noise, peak / self._to_subcounts, beat)]
        starts = range(first, last, FRAME_RATE_HZ)
        return [
            LeadView(
                self.input_position((start + FRAME_RATE_HZ / 2) * FRAME),
                self.last_needed(start + FRAME_RATE_HZ - 1 + ENCODER_DELAY),
                *row,
            )
            for start, *row in zip(starts, *columns, strict=True)
        ]


class Observer(Detector):
    """Finds no beats: it gives `quality` its view of the leads beside another detector."""

    def __init__(self, settings: StageSettings, rate_hz: float, leads: Sequence[Channel]) -> None:
        self._listener = Listener(shipped().network, rate_hz, leads, with_trunk=False)
        self._padding = round(rate_hz)
        self._last_row: Floats = np.zeros((0, len(leads)))

    def feed(self, values: Floats) -> list[LeadView]:
        self._last_row = values[-1:].copy()
        parts = self._listener.slices(values)
        return [view for part in parts for view in self._listener.feed(part)]

    def flush(self) -> list[LeadView]:
        return self.feed(self._last_row.repeat(self._padding, axis=0))


def probability(log_odds: Floats) -> Floats:
    return 1 / (1 + np.exp(np.minimum(-log_odds, 50)))
