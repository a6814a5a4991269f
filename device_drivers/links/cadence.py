"""The instants at which all links are read. Waking costs more than most work, so they share it."""

import asyncio
import math
from collections.abc import Callable

# Not a multiple of any round period of a sender, which would give every batch the same delay.
BATCH_S = 0.269
# The kernel discards what a port holds when it is unplugged, so it is emptied more often than
# it is decoded.
SIP_S = BATCH_S / 4

_due: dict[tuple[asyncio.AbstractEventLoop, float], list[Callable[[], None]]] = {}


def following(now_s: float, period_s: float) -> float:
    return (math.floor(now_s / period_s + 1e-6) + 1) * period_s


def call_together(loop: asyncio.AbstractEventLoop, at_s: float, call: Callable[[], None]) -> None:
    """As `call_at`, with one timer for all who name the same instant. `call` must not raise."""
    if (calls := _due.get((loop, at_s))) is None:
        calls = _due[loop, at_s] = []
        loop.call_at(at_s, _ring, loop, at_s)
    calls.append(call)


def _ring(loop: asyncio.AbstractEventLoop, at_s: float) -> None:
    for call in _due.pop((loop, at_s)):
        call()


async def nap(longest_s: float) -> None:
    """For a regular chore: sleep a little less than this, to wake when the links do."""
    now_s = asyncio.get_running_loop().time()
    await asyncio.sleep(min(longest_s, following(now_s + max(0, longest_s - SIP_S), SIP_S) - now_s))
