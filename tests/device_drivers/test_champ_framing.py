"""Finding CHAMP frames in bytes that the driver's encoder did not make."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_drivers.framing.finder import Flow
from tests.support.champ_bytes import frame, frames, plain, without
from tests.support.drivers import decode, make_driver

AABB, BBAA = 0xAABB - 65536, 0xBBAA - 65536


def constant_mimic(index):
    return 0x0ABB, AABB, AABB, AABB, AABB


def counting_mimic(index):
    """Four bytes in, there is a second row of frames whose counter counts as well."""
    return index % 4096, BBAA, 5, 6, 7


def beyond_twelve_bits(index):
    return 0xAABB, index, BBAA, -1, 0


SIGNALS = [plain, constant_mimic, counting_mimic, beyond_twelve_bits]
JUNK = [b"\xaa", b"\xbb", b"\xaa\x01\x02\xbb\xaa", b"\xbb\xaa" * 9, bytes(13), b"OK\r\n" * 300]


def check(data, indices, values=plain, chunk=1300):
    got = decode(make_driver("champ"), data, chunk)
    assert got.indices == [index - indices[0] for index in indices]
    assert got.counts.tolist() == [list(values(index)) for index in indices]


@pytest.mark.parametrize("chunk", [1, 7, 1300])
def test_a_known_frame(chunk):
    data = b"".join(bytes.fromhex(f"aa 0801 0400 fc00 7fff 8000 {n:02x} bb") for n in (254, 255, 0))
    got = decode(make_driver("champ"), data + b"\xaa\x08", chunk)
    assert got.counts.tolist() == 3 * [[2049, 1024, -1024, 32767, -32768]]
    (stream,) = got.streams
    assert [c.name for c in stream.channels] == ["ecg", "mcg_mv", "mcg_av", "mcg_tv", "mcg_pv"]
    assert stream.to_units(got.counts)[0, :3].tolist() == [0.005, 1.0, -1.0]


def test_settings_change_order_and_sign_but_not_the_columns():
    order = ["mcg_pv", "mcg_tv", "mcg_av", "mcg_mv", "ecg"]
    driver = make_driver("champ", byte_order="little", ecg_signed=True, channel_order=order)
    data = b"".join(bytes.fromhex(f"aa 0100 0200 0300 0400 feff {n:02x} bb") for n in range(3))
    assert decode(driver, data).counts[0].tolist() == [-2, 4, 3, 2, 1]


@pytest.mark.parametrize("values", SIGNALS)
@pytest.mark.parametrize("start", range(13))
def test_starting_inside_a_frame(values, start):
    check(frames(range(300), values)[start:], range(bool(start), 300), values)


@pytest.mark.parametrize("values", SIGNALS)
@pytest.mark.parametrize("junk", JUNK, ids=range(len(JUNK)))
def test_junk_costs_no_frame(values, junk):
    runs = (frames(range(at, at + 37), values) for at in range(0, 370, 37))
    check(junk + junk.join(runs) + junk, range(370), values)


@pytest.mark.parametrize("values", [plain, constant_mimic])
@pytest.mark.parametrize("junk", JUNK[:5], ids=range(5))
def test_junk_between_every_two_frames(values, junk):
    check(junk.join(frame(index, values) for index in range(300)), range(300), values)


@pytest.mark.parametrize("counter", [0, 48, 49, 50, 51, 52, 255])
def test_junk_in_the_shape_of_a_frame_is_not_one(counter):
    impostor = b"\xaa" + b"\x77" * 10 + bytes([counter, 0xBB])
    check(frames(range(50)) + impostor + frames(range(50, 100)), range(100))


@pytest.mark.parametrize("values", [plain, constant_mimic, counting_mimic])
@pytest.mark.parametrize("kept", range(1, 13))
@pytest.mark.parametrize("chunk", [13, 1300])
def test_a_truncated_frame_is_one_lost_sample(values, kept, chunk):
    for part in (frame(20, values)[:kept], frame(20, values)[-kept:]):
        data = frames(range(20), values) + part + frames(range(21, 40), values)
        check(data, without(40, (20, 1)), values, chunk)


def test_a_lone_frame_between_losses_is_kept():
    indices = without(400, (50, 100), (151, 100), (398, 1))
    check(frames(indices), indices)


def test_every_other_frame_lost():
    indices = [*range(10), *range(11, 600, 2)]
    check(frames(indices), indices)


@given(st.integers(0, 2**32), st.integers(20, 2000))
def test_random_junk_and_loss_however_they_are_cut(seed, chunk):
    chance = random.Random(seed)
    indices = [index for index in range(200) if not 5 < index < 195 or chance.random() > 0.05]
    junk = (chance.randbytes(chance.randint(1, 30) * (chance.random() < 0.1)) for _ in indices)
    check(b"".join(next(junk) + frame(index) for index in indices), indices, chunk=chunk)


def test_a_pause_releases_the_last_frame():
    decoder = make_driver("champ").decoder()
    events = [*decoder.feed(frames(range(20), constant_mimic), 0.0)]
    events += decoder.feed(b"", 0.0, Flow.PAUSED)
    assert sum(block.length for block in events) == 20
