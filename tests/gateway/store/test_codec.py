import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from gateway.store import codec


@given(arrays(np.int32, array_shapes(min_dims=2, max_dims=2, max_side=40)))
def test_any_counts_come_back_exactly(counts):
    assert np.array_equal(codec.decode(codec.encode(counts), *counts.shape), counts)


def test_a_block_written_from_the_documented_layout_is_read():
    first_counts = (1000).to_bytes(4, "little") + (-5).to_bytes(4, "little", signed=True)
    once = bytes([0, 2, 1, 6])  # differences 0, +1, -1, +3
    twice = bytes([0, 0x58, 0, 1]) + bytes([0, 2, 0, 0])  # 0, +300, 0, -1, in two planes
    data = bytes([1, 0x11, 0x22]) + zlib.compress(first_counts + once + twice, wbits=-15)
    assert codec.decode(data, 4, 2).tolist() == [[1000, -5], [1001, 295], [1000, 595], [1003, 894]]


@given(st.binary(max_size=60), st.integers(0, 20), st.integers(1, 3))
def test_damaged_data_is_refused_or_has_the_stated_shape(data, length, channels):
    try:
        counts = codec.decode(b"\x01" + data, length, channels)
    except ValueError:
        return
    assert counts.shape == (length, channels)


def test_a_truncated_block_is_refused():
    data = codec.encode(np.arange(500, dtype=np.int32)[:, None] ** 2 % 97)
    with pytest.raises(ValueError, match="damaged"):
        codec.decode(data[:-20], 500, 1)
