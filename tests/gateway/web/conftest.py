import pytest

from device_drivers.catalog import DRIVERS
from tests.support.page import page_config, serving


@pytest.fixture(autouse=True)
def scripted_driver(monkeypatch):
    monkeypatch.setitem(DRIVERS, "scripted", "tests.support.scripted:Scripted")


@pytest.fixture
async def served(tmp_path):
    async with serving(page_config(tmp_path)) as served:
        yield served
