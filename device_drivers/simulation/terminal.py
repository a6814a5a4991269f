"""Plays a simulator on a pseudo-terminal, behind a link that comes and goes like a USB port."""

import asyncio
import contextlib
import errno
import math
import os
import select
import tty
from collections.abc import AsyncIterator
from pathlib import Path

from device_drivers.simulation.simulator import Simulator

_SETTLE_S = 0.2  # opening a serial port discards what is in it, so play starts a moment later
_LINGER_S = 0.3  # closing a terminal does too, so the reader is given time for the last bytes
_MOST_UNREAD_BYTES = 1 << 18  # past this, new output is lost, as in a device's full buffer
_LONGEST_STEP_S = 5.0  # after a suspended process, play goes on rather than catching up


class Terminal:
    """Play begins when the port is first opened, and goes on whether or not anybody reads."""

    def __init__(self, simulator: Simulator, link: Path) -> None:
        self.simulator = simulator
        self.link = link
        self._master: int | None = None
        self._target = ""
        self._unread = bytearray()
        self._poll = select.poll()
        self._pulled = False

    def plug(self) -> None:
        """Create the port. Only a link that an earlier simulator left behind is replaced."""
        self._pulled = False
        if self._master is not None:
            return
        stale = self.link.is_symlink() and self.link.readlink().parent == Path("/dev/pts")
        if not stale and os.path.lexists(self.link):
            raise FileExistsError(errno.EEXIST, "it exists; choose another path", str(self.link))
        master, slave = os.openpty()
        try:
            tty.setraw(slave)
            os.set_blocking(master, False)
            self._target = os.ttyname(slave)
            self.link.unlink(missing_ok=True)
            self.link.symlink_to(self._target)
        except OSError as error:
            os.close(master)
            raise OSError(error.errno, error.strerror, str(self.link)) from error
        finally:
            os.close(slave)
        self._master = master
        self._poll.register(master, select.POLLIN)

    def unplug(self) -> None:
        """Remove the port until `plug` is called."""
        self._remove()
        self._pulled = True

    async def play(self, seconds: float = math.inf, speed: float = 1, tick_s: float = 0.04) -> None:
        clock = asyncio.get_running_loop().time
        while not self._has_reader():
            await asyncio.sleep(0.05)
        await asyncio.sleep(_SETTLE_S)
        last_s = clock()
        while self.simulator.now_s < seconds:
            await asyncio.sleep(tick_s)
            step_s, last_s = (now_s := clock()) - last_s, now_s
            self._listen()
            step_s = min(min(step_s, _LONGEST_STEP_S) * speed, seconds - self.simulator.now_s)
            self._write(self.simulator.advance(max(step_s, 1e-9)))
            if not self.simulator.plugged:
                self._remove()
            elif not self._pulled:
                self.plug()

    async def linger(self) -> None:
        """Give a reader the time to take what was sent."""
        for _ in range(3):
            if self._has_reader():
                self._write(b"")
                await asyncio.sleep(_LINGER_S / 3)

    def _remove(self) -> None:
        if self._master is None:
            return
        with contextlib.suppress(OSError):
            if str(self.link.readlink()) == self._target:
                self.link.unlink()
        self._poll.unregister(self._master)
        os.close(self._master)
        self._master = None
        self._unread.clear()

    def _has_reader(self) -> bool:
        hung_up = any(flags & select.POLLHUP for _, flags in self._poll.poll(0))
        return self._master is not None and not hung_up

    def _listen(self) -> None:
        if self._master is not None:
            with contextlib.suppress(OSError):  # nothing to read, or nobody there
                self.simulator.receive(os.read(self._master, 4096))

    def _write(self, data: bytes) -> None:
        if self._master is None or not self._has_reader():
            self._unread.clear()
            return
        if len(self._unread) < _MOST_UNREAD_BYTES:
            self._unread += data
        with contextlib.suppress(OSError):  # the terminal is full
            while self._unread:
                del self._unread[: os.write(self._master, self._unread)]


@contextlib.asynccontextmanager
async def playing(
    simulator: Simulator, link: Path, *, speed: float = 1, tick_s: float = 0.04
) -> AsyncIterator[Terminal]:
    """Play in the background while the block runs. `link` exists on entry, and not after."""
    terminal = Terminal(simulator, link)
    terminal.plug()
    task = asyncio.create_task(terminal.play(speed=speed, tick_s=tick_s))
    try:
        yield terminal
    finally:
        task.cancel()
        terminal.unplug()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()
