"""Finds frames in a byte stream whose data may look like framing.

While frames follow each other with consecutive counters, one vectorised check accepts them all.
Otherwise every offset that passes the format's check is a candidate, and the chain of
non-overlapping candidates that explains the bytes best is chosen: each frame earns a reward, and
each stretch of junk and jump of the counter has a price. A look-alike rarely has the right
counter, so taking it would cost a whole turn of the counter, which is more than it earns.

Without a counter, the bytes between two frames are taken for as many damaged frames as they fill.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from device_drivers.framing.checksums import Bytes, Integers
from device_drivers.framing.layout import FrameFormat
from device_drivers.framing.timeline import GARBLED, Hole, Piece
from pipelines.signals import Channel, Counts, Floats

# Roughly bits of evidence. A lone frame between two losses is worth taking if it touches both
# neighbours or one loss is small; an extra turn of the counter never is.
_FRAME_REWARD = 8.0
_JUNK_PRICE = 3.0
_JUMP_PRICE = 2.0  # plus log2 of its length
_TURN_PRICE = 16.0  # charged in proportion
# A look-alike may have the right counter by chance. Then a frame that touches its predecessor is
# preferred, and one whose values are in range and near the last. Odd values alone lose no frame.
_TOUCH_BONUS = 0.1
_ODDNESS_PRICE = 4.5
_USUAL_ROUGHNESS_BITS = 15.0
_ODD_ROUGHNESS_BITS = 45.0

_LOCK_BITS = 56  # evidence before the first frame is believed: noise gives it once in ages
_WEAK_BITS = 8  # with a shorter check, only unbroken runs of frames are candidates
_WEAK_UNCOUNTED_BITS = 24
_LOOKAHEAD_FRAMES = 4  # after trouble, a frame is final once this many could have followed it
_FIRST_FRAMES = 4  # a device that has just been reset may garble a few
_PREDECESSORS = 8
_MOST_PENDING_FRAMES = 64


class Flow(Enum):
    """What follows the bytes at hand, and so how long a doubtful frame can wait."""

    RUNNING = auto()
    PAUSED = auto()
    ENDED = auto()


class FrameFinder:
    def __init__(self, frame_format: FrameFormat, channels: Sequence[Channel]) -> None:
        self._rails = np.array([channel.rails or (-(2**31), 2**31) for channel in channels]).T
        self._format = frame_format
        bits_a_frame = frame_format.check_bits + math.log2(frame_format.modulus)
        self._lock_frames = max(3, math.ceil(_LOCK_BITS / bits_a_frame))
        self._pending = b""
        self._discarded = 0  # bytes between the last frame and the pending ones
        self._counted = frame_format.modulus > 1
        self._after_silence = False
        self._counter: int | None = None
        self._sample: Counts | None = None

    @property
    def buffered(self) -> int:
        return len(self._pending)

    @property
    def _touching(self) -> bool:
        return not self._discarded

    def note_silence(self) -> None:
        """Nothing has come for a while, so a jump of the counter is to be expected."""
        self._after_silence = True

    def feed(self, data: bytes, flow: Flow = Flow.RUNNING) -> list[Piece]:
        """Runs of samples, with a hole wherever the counter skipped."""
        self._pending += data
        if len(self._pending) < self._format.size:
            return []
        raw = np.frombuffer(self._pending, np.uint8)
        pieces = self._take_unbroken(raw, flow)
        if pieces is None:
            pieces = self._search(raw, flow)
        if len(self._pending) > (most := _MOST_PENDING_FRAMES * self._format.size):
            self._discarded += len(self._pending) - most
            self._pending = self._pending[-most:]
        return pieces

    def _take_unbroken(self, raw: Bytes, flow: Flow) -> list[Piece] | None:
        size, count = self._format.size, len(raw) // self._format.size
        frames = raw[: count * size].reshape(count, size)
        if self._counter is None or not self._touching:
            return None
        if np.count_nonzero(self._format.valid(frames)) < count:
            return None
        counts, counters = self._format.decode(frames)
        expected = np.arange(self._counter + 1, self._counter + 1 + count) % self._format.modulus
        if np.count_nonzero(counters != expected):
            return None
        end = count * size
        if flow is Flow.RUNNING and self._format.header[:1] in self._pending[end - size + 1 : end]:
            count -= 1  # the last may be a truncated frame with the start of a real one in it
        if not count:
            return []
        self._accept(count * size, counts[count - 1], counters[count - 1])
        return [counts[:count]]

    def _search(self, raw: Bytes, flow: Flow) -> list[Piece]:
        size, modulus = self._format.size, self._format.modulus
        windows = sliding_window_view(raw, size)
        starts = np.flatnonzero(self._format.valid(windows))
        if not len(starts):
            return []
        counts, counters = self._format.decode(windows[starts])
        behind = self._neighbours(starts, counters, -1)
        if self._format.check_bits < (_WEAK_BITS if self._counted else _WEAK_UNCOUNTED_BITS):
            keep = self._in_long_run(starts, counters, behind)
            starts, counts, counters = starts[keep], counts[keep], counters[keep]
            if not len(starts):
                return []
            behind = self._neighbours(starts, counters, -1)
        # An open-ended frame that was cut short touches its predecessor as well as a whole one.
        witnesses = self._neighbours(starts, counters, 1) if self._format.open_ended else behind
        rewards = _FRAME_REWARD + _TOUCH_BONUS * (witnesses >= 0)
        rewards -= _ODDNESS_PRICE * self._oddness(counts, behind)
        if self._after_silence and starts[0] == 0 and 0 in behind:
            rewards[0] += _TURN_PRICE  # or a loss of nearly a turn would pass for a repeated frame
        chain = np.array(self._best_chain(starts.tolist(), counters.tolist(), rewards.tolist()))
        if not len(chain):
            return []
        before = counters[chain[0]] - 1 if self._counter is None else self._counter
        skips = (np.diff(counters[chain], prepend=before) - 1) % modulus
        if not self._counted:
            between = np.diff(starts[chain], prepend=-size - self._discarded) - size
            skips = np.maximum(np.rint(between / size).astype(np.int64), between > 0)
            skips[0] *= self._counter is not None
        first, end = self._certain(skips, len(raw) - size - starts[chain], flow)
        if end <= first:
            return []
        if self._sample is None:
            self._sample = counts[chain[(first + end) // 2]]
            return self._search(raw, flow)  # again, now that the signal is known
        chain, skips = chain[first:end], skips[first:end]
        if self._counter is None:
            skips[0] = 0
        self._accept(int(starts[chain[-1]]) + size, counts[chain[-1]], counters[chain[-1]])
        return _with_holes(counts[chain], counters[chain] if self._counted else None, skips)

    def _oddness(self, counts: Counts, behind: Integers) -> Floats:
        """From 0 to 1: how unlike the signal so far each candidate is."""
        low, high = self._rails
        outside = ((counts < low) | (counts > high)).any(axis=1)
        usual = counts[behind] if self._sample is None else self._sample
        bits = np.log2(1 + np.abs(counts - usual.astype(np.float64))).sum(axis=1)
        if self._sample is None:  # of two rows of frames that both count, the smoother is real
            first: Floats = np.minimum(bits / 100, 0.4) + 0.6 * outside
            return first
        rough: Floats = np.interp(
            bits - bits.min(), [0, _USUAL_ROUGHNESS_BITS, _ODD_ROUGHNESS_BITS], [0, 0.01, 0.8]
        )
        if ((self._sample < low) | (self._sample > high)).any():
            return rough  # this device does not keep to its stated range
        return np.where(outside, 0.9 + rough / 8, rough)

    def _neighbours(self, starts: Integers, counters: Integers, step: int) -> Integers:
        """For each candidate, the one that touches it and counts on by `step`, or -1."""
        wanted = starts + step * self._format.size
        nearest = np.searchsorted(starts, wanted).clip(max=len(starts) - 1)
        counts_on = (counters + step) % self._format.modulus == counters[nearest]
        return np.where((starts[nearest] == wanted) & counts_on, nearest, -1)

    def _in_long_run(self, starts: Integers, counters: Integers, behind: Integers) -> Integers:
        ahead = self._neighbours(starts, counters, 1)
        length = np.ones(len(starts), np.int64)
        for neighbours in (behind, ahead):
            reached = neighbours
            for _ in range(self._lock_frames):
                length += reached >= 0
                reached = np.where(reached >= 0, neighbours[reached], -1)
        keep = length >= self._lock_frames
        if self._counter is not None and self._touching and starts[0] == 0:
            # A run that carries on from the last frame has proved itself already.
            member = 0 if counters[0] == (self._counter + 1) % self._format.modulus else -1
            while member >= 0 and not keep[member]:
                keep[member], member = True, int(ahead[member])
        return np.flatnonzero(keep)

    def _best_chain(
        self, starts: list[int], counters: list[int], rewards: list[float]
    ) -> list[int]:
        size, modulus = self._format.size, self._format.modulus

        def price(skip: int, junk: bool) -> float:
            jump = _JUMP_PRICE + math.log2(skip) + _TURN_PRICE * skip / modulus if skip else 0.0
            return jump + _JUNK_PRICE * junk

        scores: list[float] = []
        links: list[int] = []
        leaders: list[int] = []  # the best scorer so far, which a flood of look-alikes would hide
        winner, winning = -1, 0.0
        for start, counter, reward in zip(starts, counters, rewards, strict=True):
            skip = 0 if self._counter is None else (counter - self._counter - 1) % modulus
            score, link = -price(skip, start > 0 or not self._touching), -1
            free = bisect_right(starts, start - size)
            for other in (*leaders[free - 1 : free], *range(max(0, free - _PREDECESSORS), free)):
                if scores[other] > score:
                    step = (counter - counters[other] - 1) % modulus
                    through = scores[other] - price(step, start > starts[other] + size)
                    if through > score:
                        score, link, skip = through, other, step
            scores.append(score + reward)
            links.append(link)
            ahead = not leaders or scores[-1] > scores[leaders[-1]]
            leaders.append(len(leaders) if ahead else leaders[-1])
            # Two frames in sequence at the end outweigh any jump that led to them.
            ending = scores[-1] + (0 if skip else _TURN_PRICE)
            if ending > winning or (link == winner >= 0 and scores[-1] > scores[link]):
                winner, winning = len(scores) - 1, max(ending, winning)
        chain = []
        while winner >= 0:
            chain.append(winner)
            winner = links[winner]
        return chain[::-1]

    def _certain(self, skips: Integers, bytes_after: Integers, flow: Flow) -> tuple[int, int]:
        """Which part of the chain no later byte can overturn."""
        first, end = 0, len(skips)
        in_sequence = np.flatnonzero(skips == 0)
        if self._counter is None:
            if len(in_sequence) < self._lock_frames:
                return 0, 0
            first = int(in_sequence[1]) - 1
        if flow is not Flow.ENDED:
            confirmed = int(in_sequence[-1]) + 1 if len(in_sequence) else 0
            end = max(confirmed, end - _LOOKAHEAD_FRAMES)
        if flow is Flow.RUNNING:
            end = min(end, int((bytes_after >= _LOOKAHEAD_FRAMES * self._format.size).sum()))
        return first, end

    def _accept(self, end: int, sample: Counts, counter: int) -> None:
        self._pending, self._discarded = self._pending[end:], 0
        self._after_silence = False
        self._sample, self._counter = sample, int(counter)


def _with_holes(counts: Counts, counters: Integers | None, skips: Integers) -> list[Piece]:
    pieces: list[Piece] = []
    start = 0
    for row in np.flatnonzero(skips).tolist():
        if row:
            pieces.append(counts[start:row])
        if counters is None:
            pieces.append(Hole(int(skips[row]), GARBLED))
        else:
            pieces.append(Hole(int(skips[row]), to_zero=bool(counters[row] < _FIRST_FRAMES)))
        start = row
    return [*pieces, counts[start:]]
