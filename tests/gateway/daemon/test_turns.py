import asyncio
import time
from types import SimpleNamespace

import pytest

from gateway.daemon import turns as module
from gateway.daemon.turns import Turns


async def test_each_job_gets_its_own_result_or_error():
    turns = Turns()
    jobs = [turns.run(lambda n=n: 6 // n) for n in range(4)]
    failed, *results = await asyncio.gather(*jobs, return_exceptions=True)
    turns.close()
    assert isinstance(failed, ZeroDivisionError) and results == [6, 3, 2]


@pytest.mark.parametrize(("cpu_s", "busy"), [(0.1, False), (1.0, True)])
async def test_it_is_busy_only_for_a_while_after_much_work(monkeypatch, cpu_s, busy):
    now = SimpleNamespace(wall=time.monotonic(), cpu=0.0)
    clocks = SimpleNamespace(monotonic=lambda: now.wall, thread_time=lambda: now.cpu)
    monkeypatch.setattr(module, "time", clocks)
    turns = Turns()
    await turns.run(lambda: setattr(now, "cpu", cpu_s))
    await turns.run(lambda: None)
    turns.close()
    assert turns.busy == busy
    now.wall += 10
    assert not turns.busy
