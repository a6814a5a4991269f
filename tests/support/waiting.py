"""Waits for a condition, with patience enough for a busy machine."""

import asyncio
import inspect
import time

PATIENCE_S = 60


async def until(condition, task=None, patience_s=PATIENCE_S):
    """Returns the condition's value. `task` is what should bring it about, so it must not end."""
    began = time.monotonic()
    while not (result := condition()):
        if task and task.done():
            raise AssertionError("the task ended") from task.exception()
        if (waited_s := time.monotonic() - began) > patience_s:
            raise _failure(condition)
        await asyncio.sleep(min(0.05, 0.002 + waited_s / 10))
    return result


def wait_until(condition, patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise _failure(condition)
        time.sleep(0.1)
    return result


def _failure(condition):
    return AssertionError(f"never became true: {inspect.getsource(condition).strip()}")
