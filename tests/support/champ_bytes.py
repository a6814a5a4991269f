"""CHAMP frames and their times of arrival, made without the driver's own encoder."""

import struct

import numpy as np

RATE_HZ = 400


def plain(index):
    return index % 4096, index % 1000 - 500, -index % 700, 1024, -3


def frame(index, values=plain):
    return struct.pack(">BHhhhhBB", 0xAA, *values(index), index % 256, 0xBB)


def frames(indices, values=plain):
    return b"".join(frame(index, values) for index in indices)


def without(count, *losses):
    """The indices below `count`, less each `(first, length)`."""
    return [i for i in range(count) if not any(at <= i < at + n for at, n in losses)]


def schedule(indices, *, pace=1.0, stalls=(), catch_up=1e6, chunk_s=0.025, jitter_s=0.0, seed=0):
    """`(seconds, bytes)` from a sender at `pace` times real time.

    Nothing passes during a stall `(at, seconds)`, and never more than `catch_up` times the rate.
    """
    chunks, free_s = {}, 0.0
    for index in indices:
        at_s = max(index / RATE_HZ / pace, free_s)
        for start_s, length_s in stalls:
            if start_s <= at_s < start_s + length_s:
                at_s = start_s + length_s
        free_s = at_s + 1 / RATE_HZ / catch_up
        chunks.setdefault(int(at_s / chunk_s) + 1, []).append(frame(index))
    delays = np.random.default_rng(seed).exponential(jitter_s, len(chunks))
    times = np.maximum.accumulate(np.array(list(chunks)) * chunk_s + delays)
    return [(at_s, b"".join(chunk)) for at_s, chunk in zip(times, chunks.values(), strict=True)]
