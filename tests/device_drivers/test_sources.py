import pytest

from device_drivers.simulation.catalog import make_simulator
from device_drivers.simulation.sources import SyntheticSource
from pipelines.signals import Kind


@pytest.mark.parametrize("driver", ["champ", "waist_band", "wellness_belt", "smart_shirt"])
def test_a_synthetic_ecg_stays_off_the_rails(driver):
    stream = make_simulator(driver).stream
    counts = SyntheticSource().sampler(stream)(round(30 * stream.rate_hz))
    for column in stream.columns(Kind.ECG):
        low, high = stream.channels[column].rails
        assert low < counts[:, column].min() < counts[:, column].max() < high
