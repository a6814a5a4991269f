"""Checksums of many frames at once: a row a frame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]
ChecksumName = Literal["sum8", "xor8", "crc8", "crc16"]


@dataclass(frozen=True, slots=True)
class Checksum:
    width: int
    of: Callable[[Bytes], Integers]


def _crc_table(polynomial: int, bits: int) -> Integers:
    table = np.arange(256, dtype=np.int64) << (bits - 8)
    for _ in range(8):
        table = ((table << 1) ^ (table >> (bits - 1)) * polynomial) & ((1 << bits) - 1)
    return table


def _crc(table: Integers, bits: int, initial: int, rows: Bytes) -> Integers:
    remainders = np.full(len(rows), initial, np.int64)
    for column in rows.T:
        shifted = (remainders << 8) & ((1 << bits) - 1)
        remainders = shifted ^ table[(remainders >> (bits - 8)) ^ column]
    return remainders


CHECKSUMS: dict[ChecksumName, Checksum] = {
    "sum8": Checksum(1, lambda rows: rows.sum(axis=1, dtype=np.int64) & 0xFF),
    "xor8": Checksum(1, lambda rows: np.bitwise_xor.reduce(rows, axis=1).astype(np.int64)),
    "crc8": Checksum(1, partial(_crc, _crc_table(0x07, 8), 8, 0)),  # CRC-8/SMBUS
    "crc16": Checksum(2, partial(_crc, _crc_table(0x1021, 16), 16, 0xFFFF)),  # CRC-16/IBM-3740
}
