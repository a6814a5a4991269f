import random

import pytest

from device_drivers.bitalino import BitalinoFormat
from device_drivers.simulation.catalog import make_simulator
from tests.support.drivers import decode, make_driver, rows
from tests.support.virtual_link import converse


def frame(counter, values):
    """Bit by bit, from the published description."""
    size = (3, 4, 6, 7, 8, 8)[len(values) - 1]
    widths = (10, 10, 10, 10, 6, 6)
    bits = f"{counter % 16:04b}00001100" + "".join(map("{:0{}b}".format, values, widths))
    data = bytearray(int(bits.ljust(8 * size, "0"), 2).to_bytes(size, "little"))
    remainder = 0
    for bit in f"{int.from_bytes(data, 'big'):b}":
        remainder = remainder << 1 | int(bit)
        remainder ^= 0x13 if remainder & 0x10 else 0
    data[-1] |= remainder
    return bytes(data)


@pytest.mark.parametrize(
    ("text", "counter", "values"),
    [
        ("C0 C7 1D", 1, [496]),
        ("C0 C7 28", 2, [496]),
        ("C4 C7 33", 3, [497]),
        ("FF 03 08 F1", 15, [512, 1023]),
        ("7F F8 3F 80 02 04 A0 58", 5, [1, 2, 512, 1023, 33, 63]),
    ],
)
def test_known_frames(text, counter, values):
    frame_format, good = BitalinoFormat(len(values)), rows(text)
    counts, counters = frame_format.decode(good)
    assert (counts.tolist(), counters.tolist()) == ([values], [counter])
    assert frame_format.valid(good).all()
    assert not frame_format.valid(good ^ rows("10" + "00" * (good.size - 1))).any()


@pytest.mark.parametrize("chunk", [1, 1000])
def test_the_makers_sample_in_microvolts(chunk):
    data = bytes.fromhex("C0C71D C0C728 C4C733") + b"".join(frame(n, [512]) for n in range(4, 12))
    got = decode(make_driver("bitalino"), data + b"\xc0", chunk)
    assert got.counts[:4, 0].tolist() == [496, 496, 497, 512]
    assert 1000 * got.streams[0].to_units(got.counts)[0, 0] == pytest.approx(-46.875)


@pytest.mark.parametrize("inputs", range(1, 7))
def test_dropped_bytes_cost_only_their_frames(inputs):
    chance = random.Random(inputs)
    values = [[chance.randrange(n) for n in (1024,) * 4 + (64,) * 2][:inputs] for _ in range(300)]
    frames = [frame(counter, row) for counter, row in enumerate(values)]
    frames[100], frames[200:205] = frames[100][1:], [frames[200][:2]]
    driver = make_driver("bitalino", ecg_inputs=list(range(1, inputs + 1)))
    got = decode(driver, b"".join(frames), 97)
    assert got.gaps == [(100, 1), (200, 5)]
    assert got.counts.tolist() == [values[index] for index in got.indices]


@pytest.mark.parametrize(
    ("keys", "commands"),
    [
        ({}, "ff 07 c3 09 ff"),
        ({"rate_hz": 100, "other_inputs": [1, 3, 4, 5, 6]}, "ff 07 83 fd ff"),
    ],
)
def test_commands_also_to_a_board_left_streaming(keys, commands):
    simulator = make_simulator("bitalino")
    simulator.receive(b"\x05")
    got = converse("bitalino", simulator, 2, **keys)
    assert got.link.written.hex(" ") == commands
    assert got.samples > got.streams[0].rate_hz
    assert got.gaps == []
    assert got.link.opened[0][2] == {"channel": 1, "pin": "1234"}


@pytest.mark.parametrize("lost", [1000, 1600])
def test_a_long_loss_is_sized_by_the_clock(lost):
    simulator = make_simulator("bitalino")
    got = converse(
        "bitalino",
        simulator,
        12,
        each_tick=lambda _: simulator.drop(lost * (3 < simulator.now_s < 3.06)),
    )
    ((_, length),) = got.gaps
    assert abs(length - lost) <= 64
    assert length % 16 == lost % 16
