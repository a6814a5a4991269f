"""Runs the pipelines' steps off the event loop."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

_GATHER_S = 0.005  # links wake together: let the loop finish with them before it shares the lock
_SHIFT_S = 0.05
_PATIENCE_S = 0.5
_BUSY_SHARE = 0.2  # of a core
_AVERAGED_S = 2.0

Result = TypeVar("Result")
_Turn = tuple[Callable[[], Any], asyncio.Future[Any]]


class Turns:
    """Jobs run in shifts on one thread, since many would only fight over the interpreter's lock.

    A job that overstays keeps its thread, and the others go on without it on a new one.
    """

    def __init__(self) -> None:
        self._waiting: deque[_Turn] = deque()
        self._done: deque[tuple[asyncio.Future[Any], Callable[[], None]]] = deque()
        self._thread = _new_thread()
        self._dispatcher: asyncio.Task[None] | None = None
        self._recent_work = 0.0, 0.0  # CPU seconds that fade away, and as of when

    @property
    def busy(self) -> bool:
        return self._recent_work_s() > _BUSY_SHARE * _AVERAGED_S

    async def run(self, job: Callable[[], Result]) -> Result:
        result: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((job, result))
        if self._dispatcher is None or self._dispatcher.done():
            self._dispatcher = asyncio.create_task(self._dispatch())
        return await result

    def close(self) -> None:
        if self._dispatcher is not None:
            self._dispatcher.cancel()
        self._thread.shutdown(wait=False)

    async def _dispatch(self) -> None:
        await asyncio.sleep(_GATHER_S)
        while self._waiting:
            shift = asyncio.get_running_loop().run_in_executor(self._thread, self._work)
            shift.add_done_callback(lambda _: self._hand_back())
            await asyncio.wait([shift], timeout=_PATIENCE_S)
            if not shift.done():
                self._hand_back()
                self._thread.shutdown(wait=False)
                self._thread = _new_thread()

    def _work(self) -> None:
        end, cpu_s = time.monotonic() + _SHIFT_S, time.thread_time()
        while time.monotonic() < end:
            try:
                job, result = self._waiting.popleft()
            except IndexError:
                break
            try:
                self._done.append((result, partial(result.set_result, job())))
            except Exception as error:
                self._done.append((result, partial(result.set_exception, error)))
        self._recent_work = self._recent_work_s() + time.thread_time() - cpu_s, time.monotonic()

    def _recent_work_s(self) -> float:
        work_s, as_of = self._recent_work
        return work_s * math.exp((as_of - time.monotonic()) / _AVERAGED_S)

    def _hand_back(self) -> None:
        while self._done:
            result, settle = self._done.popleft()
            if not result.cancelled():
                settle()


def _new_thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="analysis")
