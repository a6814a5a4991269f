import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from pipelines.catalog import FILTERS, stage_class
from pipelines.signals import Channel, Kind, Stream
from pipelines.stage import Batch, Break, Context, Samples

CHANNELS = (Channel("ecg", Kind.ECG), Channel("mcg", Kind.MCG), Channel("x", Kind.ACCELERATION))


def filtered(name, *runs, rate_hz=400, chunk=10**6, **settings):
    """The same signal in every channel, with a gap after each run."""
    stream, kind = Stream("vest", rate_hz, CHANNELS), stage_class(name)
    stage = kind(kind.Settings(**settings), Context((stream,)))
    pieces = []
    for run in runs:
        for block in np.split(np.tile(run, (3, 1)).T, range(chunk, len(run), chunk)):
            pieces.append(Samples(stream, 0, block.astype(np.int32), block, 0))
        pieces.append(Break(stream, 0, 0, "lost"))
    stage.feed(Batch(pieces, [], 0))
    blocks = [piece for piece in pieces if isinstance(piece, Samples)]
    return np.concatenate([block.values for block in blocks]), blocks[0].delay_s


def gain_db(name, frequency_hz, rate_hz=400, **settings):
    wave = np.sin(2 * np.pi * frequency_hz * np.arange(40 * rate_hz) / rate_hz)
    values, _ = filtered(name, wave, rate_hz=rate_hz, **settings)
    return 20 * np.log10(values[20 * rate_hz :, 0].std() * np.sqrt(2) + 1e-12)


def test_band_pass():
    assert [gain_db("bandpass", hz) for hz in (0.5, 10, 40)] == pytest.approx([-3, 0, -3], abs=0.1)
    assert max(gain_db("bandpass", 0.1), gain_db("bandpass", 150)) < -25


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_notch(mains_hz):
    assert gain_db("notch", mains_hz, mains_hz=mains_hz) < -60
    assert gain_db("notch", mains_hz - 10, mains_hz=mains_hz) > -0.1


@pytest.mark.parametrize("rate_hz", [130, 400, 1000])
def test_the_vests_low_pass(rate_hz):
    assert all(abs(gain_db("champ_fir", hz, rate_hz)) < 1.6 for hz in (1, 17, 33, 50))
    assert all(gain_db("champ_fir", hz, rate_hz) < -60 for hz in (60, 61.5, 64))


def test_the_vests_low_pass_has_79_taps_and_acts_on_mcg_too():
    values, delay_s = filtered("champ_fir", np.eye(200)[10])
    assert np.count_nonzero(values, axis=0).tolist() == [79, 79, 1]
    assert delay_s == 39 / 400


@pytest.mark.parametrize("name", FILTERS)
def test_an_offset_leaves_no_transient_at_the_start_or_after_a_gap(name):
    levels = np.repeat([300.0, -150.0], 100)
    values, _ = filtered(name, levels[:100], levels[100:])
    assert values[:, 0] == pytest.approx(0 * levels if name == "bandpass" else levels, abs=1e-6)


@pytest.mark.parametrize("name", FILTERS)
def test_every_channel_is_late_by_the_stated_delay(name):
    values, delay_s = filtered(name, np.exp(-0.5 * ((np.arange(400) - 200) / 5) ** 2))
    assert values.argmax(axis=0) - delay_s * 400 == pytest.approx([200] * 3, abs=1)


@given(st.sampled_from(list(FILTERS)), st.integers(1, 120))
def test_values_do_not_depend_on_the_blocks(name, chunk):
    noise = np.random.default_rng(0).normal(5, 1, 300)
    assert np.array_equal(filtered(name, noise, chunk=chunk)[0], filtered(name, noise)[0])


@pytest.mark.parametrize(
    ("name", "settings"), [("bandpass", {"high_hz": 50}), ("notch", {}), ("champ_fir", {})]
)
def test_a_rate_that_is_too_low_is_refused(name, settings):
    with pytest.raises(ValueError, match=r"half the sampling rate \(100 Hz\)"):
        filtered(name, np.zeros(1), rate_hz=100, **settings)


def test_a_band_must_be_in_order():
    with pytest.raises(ValidationError, match="under high_hz"):
        stage_class("bandpass").Settings(low_hz=45)
