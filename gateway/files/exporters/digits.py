"""Writes columns of numbers as text without a Python loop over the rows.

Each field is a matrix of characters, a row for each value, padded with zero bytes that `lines`
drops.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pipelines.signals import Floats

Field = NDArray[np.uint8]


def decimal_field(values: Floats, decimals: int) -> Field:
    """NaN gives an empty cell."""
    scaled = np.rint(np.nan_to_num(values) * 10.0**decimals)
    sizes = np.abs(scaled).astype(np.uint64)
    width = max(len(str(sizes.max())), decimals + 1)
    digits = _digits(sizes, width)
    whole = digits[:, : width - decimals]
    for place in range(whole.shape[1] - 1):  # no zeros in front
        whole[:, place] *= sizes >= 10 ** (width - 1 - place)
    sign = ((scaled < 0) * np.uint8(ord("-")))[:, None]
    parts = [sign, whole]
    if decimals:
        parts += [_repeated(".", len(values)), digits[:, -decimals:]]
    field = np.hstack(parts)
    field[np.isnan(values)] = 0
    return field


def time_field(unix_s: Floats) -> Field:
    """ISO 8601 in UTC, to the microsecond."""
    seconds, microseconds = np.divmod(np.rint(unix_s * 1e6).astype(np.int64), 1_000_000)
    is_new = np.diff(seconds, prepend=seconds[0] - 1) != 0
    texts = seconds[is_new].astype("datetime64[s]").astype("S19").view(np.uint8).reshape(-1, 19)
    fraction = _digits(microseconds.astype(np.uint64), 6)
    point, zone = _repeated(".", len(unix_s)), _repeated("Z", len(unix_s))
    return np.hstack([texts[np.cumsum(is_new) - 1], point, fraction, zone])


def lines(fields: Sequence[Field]) -> bytes:
    comma, end = _repeated(",", len(fields[0])), _repeated("\n", len(fields[0]))
    parts = [part for field in fields for part in (field, comma)]
    return np.hstack([*parts[:-1], end]).tobytes().replace(b"\0", b"")


def _digits(sizes: NDArray[np.uint64], width: int) -> Field:
    digits = np.empty((len(sizes), width), np.uint8)
    for place in reversed(range(width)):
        tens = sizes // np.uint64(10)
        digits[:, place] = sizes - tens * np.uint64(10) + np.uint64(ord("0"))
        sizes = tens
    return digits


def _repeated(character: str, rows: int) -> Field:
    return np.full((rows, 1), ord(character), np.uint8)
