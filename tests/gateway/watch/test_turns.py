import asyncio
import math
import subprocess
import sys
import threading
import time
from functools import partial

from gateway.watch.turns import Turns
from tests.support.waiting import until


def job(*parts):
    for part in parts:
        yield
        result = part()
    return result


async def test_each_job_gets_its_own_result_or_error():
    turns = Turns()
    jobs = [turns.run(job(lambda n=n: 6 // n)) for n in range(4)]
    failed, *results = await asyncio.gather(*jobs, return_exceptions=True)
    turns.close()
    assert isinstance(failed, ZeroDivisionError) and results == [6, 3, 2]


async def test_a_hung_job_holds_up_no_other_and_still_gets_its_result():
    turns, release = Turns(), threading.Event()
    hung = asyncio.ensure_future(turns.run(job(release.wait)))
    assert await asyncio.gather(turns.run(job(lambda: 1)), turns.run(job(lambda: 2))) == [1, 2]
    assert not hung.done()
    release.set()
    assert await hung is True
    turns.close()


HANGS = """
import asyncio, threading
from gateway.watch.turns import Turns

def job(part):
    yield part()

async def main():
    turns = Turns()
    hung = asyncio.create_task(turns.run(job(threading.Event().wait)))
    await asyncio.sleep(0)
    await turns.run(job(lambda: None))
    turns.close()

asyncio.run(main())
"""


def test_a_hung_job_does_not_keep_the_process_alive():
    assert subprocess.run([sys.executable, "-c", HANGS], timeout=60).returncode == 0


async def test_cancelling_a_job_ends_its_endless_loop():
    turns, threads = Turns(), []

    def spin():
        threads.append(threading.current_thread())
        while True:
            time.sleep(0.001)

    task = asyncio.create_task(turns.run(job(spin)))
    await until(lambda: threads)
    task.cancel()
    await until(lambda: not threads[0].is_alive())
    assert await turns.run(job(lambda: "next")) == "next"
    turns.close()


async def test_jobs_advance_abreast(monkeypatch):
    monkeypatch.setattr("gateway.watch.turns._BRIEF_PART_S", math.inf)
    monkeypatch.setattr("gateway.watch.turns._PATIENCE_S", 60)
    turns, order = Turns(), []
    await asyncio.gather(
        *(turns.run(job(*(partial(order.append, f"{name}{n}") for n in (1, 2)))) for name in "ab")
    )
    turns.close()
    assert order == ["a1", "b1", "a2", "b2"]


async def test_a_job_of_many_slow_parts_is_left_behind():
    turns, release = Turns(), threading.Event()
    slow = asyncio.ensure_future(turns.run(job(*[partial(release.wait, 0.1)] * 2000)))
    assert await turns.run(job(*[int] * 2000)) == 0
    assert not slow.done()
    release.set()
    assert await slow is True
    turns.close()
