"""Cuts all of a recording's streams at the same instants, as a live device would deliver them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pipelines.signals import Block, Gap, Stream, StreamClock, primary_stream

_MAX_VALUES = 1 << 21  # in one chunk, however long a chunk is asked for


class _Cursor:
    """The unread rest of one stream."""

    def __init__(self, stream: Stream, pieces: Iterator[Block | Gap]) -> None:
        self.stream = stream
        self.clock = StreamClock(stream)
        self._pieces = pieces
        self.head = next(pieces, None)

    @property
    def next_sample_s(self) -> float:
        if self.head is None:
            return math.inf
        if isinstance(self.head, Block):
            return self.clock.now_s
        if self.stream.rate_hz is None:
            return self.clock.now_s + self.head.duration_s
        return self.stream.time_of(self.head.first + self.head.length)

    def take(self, until_s: float, *, at_least: int = 0) -> list[Block | Gap]:
        taken: list[Block | Gap] = []
        while (head := self.head) is not None:
            length = max(self._due(head, until_s), 0 if taken else at_least)
            if length >= head.length:
                piece, self.head = head, next(self._pieces, None)
            elif length <= 0:
                break
            elif isinstance(head, Gap):
                piece = replace(head, length=length)
                self.head = replace(head, first=head.first + length, length=head.length - length)
            else:
                piece = Block(head.stream, head.first, head.counts[:length])
                self.head = Block(head.stream, head.first + length, head.counts[length:])
            self.clock.advance(piece)
            taken.append(piece)
        return taken

    def _due(self, head: Block | Gap, until_s: float) -> int:
        """How many of `head`'s samples come before `until_s`."""
        if self.stream.rate_hz is not None:
            index = math.ceil((until_s - self.stream.start_s) * self.stream.rate_hz - 1e-6)
            return index - head.first
        if isinstance(head, Gap):
            return head.length if self.clock.now_s < until_s else -1
        # No interval is under 50 ms, which spares summing a long block for each short chunk.
        ahead = head.counts[: max(1, int((until_s - self.clock.now_s) * 20))]
        times_s = self.clock.beat_times(Block(head.stream, head.first, ahead))
        return int(np.searchsorted(times_s, until_s, side="right"))


def in_chunks(
    pieces: Mapping[Stream, Iterator[Block | Gap]], chunk_s: float
) -> Iterator[list[Block | Gap]]:
    """Chunks end on the primary stream's samples. A gap in every stream passes in one chunk."""
    primary = primary_stream(list(pieces))
    cursors = [_Cursor(primary, pieces[primary])]
    cursors += [_Cursor(stream, rest) for stream, rest in pieces.items() if stream != primary]
    values_per_s = sum((stream.rate_hz or 4) * len(stream.channels) for stream in pieces)
    chunk_s = min(chunk_s, _MAX_VALUES / values_per_s)
    while cursors := [cursor for cursor in cursors if cursor.head is not None]:
        leader = cursors[0]
        resumes_s = min(cursor.next_sample_s for cursor in cursors)
        chunk = leader.take(max(leader.clock.now_s + chunk_s, resumes_s), at_least=1)
        for cursor in cursors[1:]:
            chunk += cursor.take(leader.clock.now_s)
        yield chunk
