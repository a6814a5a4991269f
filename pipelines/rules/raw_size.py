"""How many bytes a span of signal takes uncompressed, as the smart-clothing paper counts them."""

import math
from bisect import bisect_left
from collections.abc import Sequence

from pipelines.signals import Channel, Stream
from pipelines.stage import Break, Samples

_HEADER_BYTES = 20  # the paper's 57,620-byte window holds 57,600 bytes of samples


def _bits(channel: Channel) -> int:
    return 16 if channel.rails is None else (channel.rails[1] - channel.rails[0]).bit_length()


class RawSize:
    """Remembers which samples arrived, since a gap costs nothing to send."""

    def __init__(self, streams: Sequence[Stream]) -> None:
        self._streams = streams
        self._runs: dict[str, list[list[int]]] = {stream.name: [] for stream in streams}
        self._beat_times_s: dict[str, list[float]] = {stream.name: [] for stream in streams}

    def note(self, pieces: Sequence[Samples | Break]) -> None:
        for piece in pieces:
            if isinstance(piece, Break):
                continue
            runs, stop = self._runs[piece.stream.name], piece.first + len(piece.counts)
            if piece.beat_times_s is not None:
                self._beat_times_s[piece.stream.name] += piece.beat_times_s.tolist()
            elif runs and runs[-1][1] == piece.first:
                runs[-1][1] = stop
            else:
                runs.append([piece.first, stop])

    def of(self, start_s: float, end_s: float) -> int:
        bits = sum(
            self._samples(stream, start_s, end_s) * sum(map(_bits, stream.channels))
            for stream in self._streams
        )
        return _HEADER_BYTES + math.ceil(bits / 8) if bits else 0

    def forget_before(self, time_s: float) -> None:
        for stream in self._streams:
            runs, times_s = self._runs[stream.name], self._beat_times_s[stream.name]
            runs[:] = [run for run in runs if stream.time_of(run[1]) > time_s]
            del times_s[: bisect_left(times_s, time_s)]

    def _samples(self, stream: Stream, start_s: float, end_s: float) -> int:
        if stream.rate_hz is None:
            times_s = self._beat_times_s[stream.name]
            return bisect_left(times_s, end_s) - bisect_left(times_s, start_s)
        first, stop = (round((t - stream.start_s) * stream.rate_hz) for t in (start_s, end_s))
        return sum(max(0, min(b, stop) - max(a, first)) for a, b in self._runs[stream.name])
