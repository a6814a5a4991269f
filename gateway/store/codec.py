"""Lossless compression of a block of counts.

Each channel is differenced once or twice, whichever leaves less. The differences are zigzagged,
so that small ones of either sign have empty high bytes, and split into byte planes, of which
only those in use are kept. The planes are Huffman coded: they are too noisy for zlib's matching
to pay.

    format (1 byte) | a byte a channel: order << 4 | planes | deflate(first counts, planes)
"""

import zlib

import numpy as np

from pipelines.signals import Counts

_FORMAT = 1


def encode(counts: Counts) -> bytes:
    columns = np.ascontiguousarray(counts.T, dtype="<i4")
    once = np.zeros_like(columns)
    once[:, 1:] = columns[:, 1:] - columns[:, :-1]  # wraps around, and so does the sum back
    twice = once.copy()
    twice[:, 1:] -= once[:, :-1]
    both = np.stack([once, twice])
    folded = ((both << 1) ^ (both >> 31)).view("<u4")
    orders = np.log1p(folded, dtype=np.float32).sum(axis=2).argmin(axis=0).tolist()

    header = bytearray([_FORMAT])
    packer = zlib.compressobj(6, zlib.DEFLATED, -15, 9, zlib.Z_RLE)
    body = [packer.compress(columns[:, 0].tobytes())]
    for channel, order in enumerate(orders):
        residue = folded[order, channel]
        planes = (int(residue.max()).bit_length() + 7) // 8
        header.append((order + 1) << 4 | planes)
        for plane in residue.view(np.uint8).reshape(-1, 4).T[:planes]:
            body.append(packer.compress(plane.tobytes()))
            if planes > 1:  # low and high bytes need different codes
                body.append(packer.flush(zlib.Z_BLOCK))
    return b"".join([header, *body, packer.flush()])


def decode(data: bytes, length: int, channels: int) -> Counts:
    """Raises ValueError for damaged data. Memory is bounded by the stated shape."""
    if length < 1 or len(data) <= channels or data[0] != _FORMAT:
        raise ValueError("not a block of samples")
    shapes = [divmod(byte, 16) for byte in data[1 : 1 + channels]]
    if any(order not in (1, 2) or planes > 4 for order, planes in shapes):
        raise ValueError("damaged block: bad header")
    size = 4 * channels + length * sum(planes for _, planes in shapes)
    try:
        raw = zlib.decompressobj(-15).decompress(data[1 + channels :], size + 1)
    except zlib.error as error:
        raise ValueError(f"damaged block: {error}") from error
    if len(raw) != size:
        raise ValueError("damaged block: wrong size")

    counts = np.empty((length, channels), dtype=np.int32)
    firsts, position = np.frombuffer(raw, "<i4", channels), 4 * channels
    for channel, (order, planes) in enumerate(shapes):
        folded = np.zeros(length, dtype="<u4")
        for plane in range(planes):
            folded.view(np.uint8)[plane::4] = np.frombuffer(raw, np.uint8, length, position)
            position += length
        values = ((folded >> 1) ^ -(folded & 1)).view("<i4")
        for _ in range(order):
            values = np.add.accumulate(values, dtype=np.int32)
        np.add(values, firsts[channel], out=counts[:, channel])
    return counts
