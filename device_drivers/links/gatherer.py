"""Turns a link's trickle into a batch about four times a second, with its time of arrival."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from functools import partial

from device_drivers.links.byte_link import ByteLink
from device_drivers.links.cadence import BATCH_S, SIP_S, call_together, following
from device_drivers.links.errors import LinkError

_BUSY_BYTES = 1024  # a sip this large means that a terminal's 4 kB might not last a pause
_QUIET_S = 0.15
_MOST_BYTES = 65536


class Gatherer:
    def __init__(self, link: ByteLink) -> None:
        self._link = link
        self._waiting: Callable[[], bytes] = getattr(link, "waiting", bytes)
        self._loop = asyncio.get_running_loop()
        self._received = bytearray()
        self._next_sip_s = self._end_s = 0.0
        self.arrived_s = self._loop.time()  # when the newest byte was read
        self.quiet = True  # whether the flow had paused when the last batch ended

    async def gather(self) -> bytes:
        """The next batch: empty if nothing came, and early if it ends a pause."""
        self._end_s = following(self._loop.time(), BATCH_S) + SIP_S / 2
        with contextlib.suppress(TimeoutError):
            while True:
                skimmed: asyncio.Future[bool] = self._loop.create_future()
                call_together(self._loop, self._next_sip_s, partial(self._skim, skimmed))
                if not await skimmed:
                    async with asyncio.timeout_at(self._end_s):
                        await self._sip()
                if self._is_complete():
                    break
        self.quiet = self._loop.time() - self.arrived_s > _QUIET_S
        return self._take()

    async def remainder(self) -> bytes:
        """Whatever has arrived and not been handed out, also from a broken link."""
        await briefly(self._sip(), 0.02)
        return self._take()

    def _is_complete(self) -> bool:
        over = self._next_sip_s > self._end_s or self.arrived_s > self._end_s
        return over or self.quiet or len(self._received) > _MOST_BYTES

    def _skim(self, skimmed: asyncio.Future[bool]) -> None:
        """Sip without waking the task, which costs more than reading, for as long as data waits."""
        if skimmed.cancelled():
            return
        try:
            data = self._waiting()
        except Exception as error:  # a fault of this link must not skip the others
            skimmed.set_exception(error)
            return
        if data:
            self._keep(data)
        if data and not self._is_complete():
            call_together(self._loop, self._next_sip_s, partial(self._skim, skimmed))
        else:
            skimmed.set_result(bool(data))

    async def _sip(self) -> None:
        self._keep(await self._link.read())

    def _keep(self, data: bytes) -> None:
        self._received += data
        self.arrived_s = self._loop.time()
        if len(data) < _BUSY_BYTES:
            self._next_sip_s = following(self.arrived_s, SIP_S)

    def _take(self) -> bytes:
        data = bytes(self._received)
        self._received.clear()
        return data


async def briefly(step: Coroutine[None, None, None], longest_s: float) -> None:
    """A last step on a link that may be broken or hung, by a task that may be cancelled."""
    # Not asyncio.timeout: in a cancelled task, Python 3.11.2 reports it as a cancellation.
    task = asyncio.create_task(step)
    try:
        await asyncio.wait([task], timeout=longest_s)
    finally:
        task.cancel()
    await asyncio.wait([task])
    with contextlib.suppress(LinkError):
        if not task.cancelled():
            task.result()


async def discard(link: ByteLink, longest_s: float) -> None:
    """Drop what arrives until the flow pauses."""
    clock = asyncio.get_running_loop().time
    end_s = clock() + longest_s
    with contextlib.suppress(TimeoutError):
        while clock() < end_s:
            async with asyncio.timeout(_QUIET_S):
                await link.read()
            await asyncio.sleep(SIP_S)


async def read_until(link: ByteLink, ending: bytes, wait_s: float, after: bytes = b"") -> bytes:
    """What a device says up to an `ending` that follows `after`, or all it said in `wait_s`."""
    said = b""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(wait_s):
            while after not in said or ending not in said[said.index(after) :]:
                said = (said + await link.read())[-_MOST_BYTES:]
                await asyncio.sleep(0)  # a flooded link never waits, and would starve the timeout
    return said
