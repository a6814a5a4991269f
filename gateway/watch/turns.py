"""Runs the pipelines' steps off the event loop."""

import asyncio
import ctypes
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

from pipelines.pipeline import Piecemeal, in_one_go

_GATHER_S = 0.005  # links wake together: let the loop finish with them before it shares the lock
_SHIFT_S = 0.05
_BRIEF_PART_S = 0.02  # after a longer part, a job goes on alone, so that others can leave it behind
_PATIENCE_S = 0.5

Result = TypeVar("Result")
_Turn = tuple[Piecemeal[Any], asyncio.Future[Any]]


def _interrupt(thread: int) -> None:
    """A stage in an endless loop would otherwise take half of the interpreter for good."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(SystemExit))


class _Worker:
    """A thread that the process does not wait for at exit, as it would for an executor's."""

    def __init__(self, shift: Callable[[], None], ended: Callable[["_Worker"], None]) -> None:
        self._orders: SimpleQueue[bool] = SimpleQueue()
        report = partial(asyncio.get_running_loop().call_soon_threadsafe, ended, self)
        threading.Thread(
            target=self._serve, args=(shift, report), name="analysis", daemon=True
        ).start()

    def begin_shift(self) -> None:
        self._orders.put(True)

    def retire(self) -> None:
        self._orders.put(False)

    def _serve(self, shift: Callable[[], None], report: Callable[[], object]) -> None:
        while self._orders.get():
            try:
                shift()
            except SystemExit:
                return
            with suppress(RuntimeError):  # the loop has closed
                report()


class Turns:
    """Jobs run in shifts on one thread, since many would only fight over the interpreter's lock.

    They advance abreast, a part at a time. The same stage then runs for one device after another,
    with its code and weights in the processor's caches, which saves up to a third of the time.

    A job that overstays keeps its thread, and the others go on without it on a new one.
    Cancelling it ends that thread, if it ever runs Python again.
    """

    def __init__(self) -> None:
        self._waiting: deque[_Turn] = deque()
        self._done: deque[tuple[asyncio.Future[Any], Callable[[], None]]] = deque()
        self._threads: dict[asyncio.Future[Any], int] = {}  # of the jobs that are running
        self._worker: _Worker | None = None
        self._timer: asyncio.TimerHandle | None = None  # for the next shift, or for the end of this

    async def run(self, job: Piecemeal[Result]) -> Result:
        loop = asyncio.get_running_loop()
        result: asyncio.Future[Result] = loop.create_future()
        self._waiting.append((job, result))
        if self._timer is None:
            self._timer = loop.call_later(_GATHER_S, self._next_shift)
        try:
            return await result
        except asyncio.CancelledError:
            if (thread := self._threads.get(result)) is not None:
                _interrupt(thread)
            raise

    def close(self) -> None:
        self._waiting.clear()
        self._replace_worker()

    def _next_shift(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._waiting:
            self._worker = self._worker or _Worker(self._work, self._shift_ended)
            self._timer = asyncio.get_running_loop().call_later(_PATIENCE_S, self._replace_worker)
            self._worker.begin_shift()

    def _shift_ended(self, worker: _Worker) -> None:
        self._hand_back()
        if worker is self._worker or self._timer is None:
            self._next_shift()

    def _replace_worker(self) -> None:
        self._hand_back()
        if self._worker is not None:
            self._worker.retire()
            self._worker = None
        self._next_shift()

    def _work(self) -> None:
        end = time.monotonic() + _SHIFT_S
        while (began := time.monotonic()) < end:
            try:
                job, result = self._waiting.popleft()
            except IndexError:
                break
            if result.cancelled():
                continue
            self._threads[result] = threading.get_ident()
            try:
                settle = self._advance(job, result, began)
            finally:
                del self._threads[result]
            if settle:
                self._done.append((result, settle))
            else:
                self._waiting.append((job, result))

    @staticmethod
    def _advance(
        job: Piecemeal[Any], result: asyncio.Future[Any], began: float
    ) -> Callable[[], None] | None:
        """Returns how to settle the result, once there is one."""
        try:
            next(job)
            if time.monotonic() - began < _BRIEF_PART_S:
                return None
            return partial(result.set_result, in_one_go(job))
        except StopIteration as end:
            return partial(result.set_result, end.value)
        except Exception as error:
            return partial(result.set_exception, error)

    def _hand_back(self) -> None:
        while self._done:
            result, settle = self._done.popleft()
            if not result.cancelled():
                settle()
