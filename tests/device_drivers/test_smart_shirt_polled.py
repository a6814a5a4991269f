import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from device_drivers.driver import Alive, Battery
from device_drivers.messages import Message, MessageParser
from device_drivers.simulation.catalog import make_simulator
from device_drivers.simulation.simulator import Faults
from device_drivers.simulation.sources import SyntheticSource
from pipelines.signals import NOT_REQUESTED, Block, Gap
from tests.support.drivers import Collector
from tests.support.virtual_link import converse

SHORT = {"mode": "polled", "window_s": 10}


def envelope(code, payload=b""):
    body = b"\xa5\x4d" + struct.pack("<BH", code, len(payload)) + payload
    return body + struct.pack("<I", zlib.crc32(body))


class Firmware:
    """A node written from the manual alone."""

    def __init__(self, answers):
        self.answers, self.output = answers, b""

    def receive(self, request):
        self.output += self.answers.get(request, b"")

    def advance(self, seconds):
        output, self.output = self.output, b""
        return output


def test_the_messages_in_the_manual():
    zero = bytes(4)
    summary = struct.pack("<IH8HB", 0, 3, 7250, 8276, 412, 305, 1250, 900, 0xFFFF, 150, 55)
    node = Firmware(
        {
            envelope(1, struct.pack("<I", 128)): envelope(0x81),
            envelope(2, zero): envelope(0x82, summary),
            envelope(3, zero): envelope(
                0x83, bytes.fromhex("00000000 03000000 8000 0c 236145 ff0f00")
            ),
        }
    )
    got = converse("smart_shirt", node, 1.8, mode="polled", window_s=1)
    assert list(got.summaries[0].values.items()) == [
        ("heart_rate_bpm", 72.5),
        ("avnn_ms", 827.6),
        ("sdnn_ms", 41.2),
        ("rmssd_ms", 30.5),
        ("pnn50_pct", 12.5),
        ("lf_ms2", 900),
        ("hf_ms2", None),
        ("lf_hf", 1.5),
    ]
    assert got.counts[:, 0].tolist() == [0x123, 0x456, 0xFFF]
    assert got.of(Battery) == [Battery(55)]
    assert got.link.written.endswith(envelope(4))


def test_raw_windows_come_only_when_wanted_and_cost_the_published_bytes():
    node = make_simulator("smart_shirt", {"mode": "polled"}, source=SyntheticSource(66))
    sent = []
    node.on_sent = lambda stream, block: sent.append(block.counts)
    sink = Collector(wants=lambda summary: summary.first == 38400)
    got = converse("smart_shirt", node, 905, sink=sink, mode="polled")
    assert got.of(Gap) == [Gap("main", first, 38400, NOT_REQUESTED) for first in (0, 76800)]
    assert np.array_equal(got.counts, np.concatenate(sent))
    assert got.link.delivered == len(envelope(0x81)) + 3 * 32 + 57_620
    assert len(got.of(Alive)) >= 890
    for summary in got.summaries:
        assert summary.values["heart_rate_bpm"] == pytest.approx(66, abs=1)
        assert None not in summary.values.values()


def test_a_still_heart_gives_no_figures():
    node = make_simulator("smart_shirt", SHORT, source=SyntheticSource(0))
    assert set(converse("smart_shirt", node, 12, **SHORT).summaries[0].values.values()) == {None}


def test_lost_answers_are_asked_for_again():
    node = make_simulator("smart_shirt", SHORT, faults=Faults(drops=[(5, 1), (15, 2)], junk=1))
    got = converse("smart_shirt", node, 45, **SHORT)
    assert (got.error, got.gaps, got.samples) == (None, [], 4 * 1280)


def test_a_window_that_cannot_be_fetched_is_a_loss():
    node = make_simulator("smart_shirt", SHORT)
    sink = Collector(wants=lambda summary: node.drop(3 * (summary.first == 0)) or True)
    got = converse("smart_shirt", node, 25, sink=sink, **SHORT)
    assert got.of(Gap) == [Gap("main", 0, 1280, "lost")]
    assert [block.first for block in got.of(Block)] == [1280]


def at_pace(pace):
    node = make_simulator("smart_shirt", SHORT)
    advance = node.advance
    node.advance = lambda seconds: advance(seconds * pace)
    return converse("smart_shirt", node, 150, **SHORT)


def test_the_polls_wait_for_a_slow_node():
    got = at_pace(0.9)
    assert (got.error, got.gaps) == (None, [])
    assert got.samples >= 12 * 1280


def test_windows_that_the_node_has_overwritten_are_a_loss():
    assert {(gap.length, gap.cause) for gap in at_pace(1.3).of(Gap)} == {(1280, "lost")}


def test_a_node_that_stops_answering_is_a_dead_link():
    node = make_simulator("smart_shirt", SHORT, faults=Faults(unplugs=[(12, 100)]))
    assert "silent" in str(converse("smart_shirt", node, 40, **SHORT).error)


@given(st.lists(st.tuples(st.binary(max_size=9), st.binary(max_size=40))), st.integers(1, 50))
def test_messages_are_found_behind_any_junk(parts, chunk):
    data = b"".join(b"\xa5\x4d" + junk + envelope(7, payload) for junk, payload in parts)
    parser = MessageParser(b"\xa5\x4d", 0xFFFF)
    found = [m for at in range(0, len(data), chunk) for m in parser.feed(data[at : at + chunk])]
    assert found == [Message(7, payload) for _, payload in parts]
