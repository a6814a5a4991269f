"""A serial port as a ByteLink. This is the only module that knows pyserial-asyncio.

The transport reads only while somebody waits on an empty port. At other times bytes collect in
the kernel and `read` takes them with one system call, so the reader sets the rate of wake-ups.
"""

import asyncio
import contextlib
import errno
import fcntl
import os
import termios
from collections.abc import AsyncIterator

import serial
import serial_asyncio

from device_drivers.links.errors import LinkError

_TTY_BUFFER_BYTES = 4096  # what Linux hands over in one read
_MOST_BYTES_A_READ = 65536  # keeps a flooding port from holding up the event loop
_MOST_UNSENT_BYTES = 65536
_PSEUDO_TERMINAL_MAJORS = range(136, 144)


class _Descriptor:
    """What the transport needs of a port, without pyserial's blocking drain and close."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def fileno(self) -> int:
        return self._descriptor

    def read(self, size: int) -> bytes:
        """Called when the port is readable: if nothing comes, it has hung up."""
        try:
            data = os.read(self._descriptor, size)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise serial.SerialException(error.strerror) from error
        if not data:
            raise serial.SerialException("hung up")
        return data

    def write(self, data: bytes) -> int:
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            raise
        except OSError:
            return len(data)  # unplugged: the next read says so, without the transport's traceback

    def flush(self) -> None:
        """Left to `_close`, in a thread."""

    def close(self) -> None:
        """Left to `_close`, in a thread."""


class SerialLink(asyncio.Protocol):
    def __init__(self, path: str, descriptor: int) -> None:
        self._path = path
        self._descriptor = descriptor
        self._received = bytearray()
        self._changed = asyncio.Event()
        self._lost = False
        self._transport: asyncio.Transport

    async def attach(self) -> None:
        self._transport, _ = await serial_asyncio.connection_for_serial(
            asyncio.get_running_loop(), lambda: self, _Descriptor(self._descriptor)
        )

    def detach(self) -> None:
        if not self._transport.is_closing():
            self._transport.abort()
        self._lost = True

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._transport.pause_reading()
        self._changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        self._changed.set()

    def waiting(self) -> bytes:
        self._transport.pause_reading()  # or it could find the port emptied, which means a hang-up
        self._take_waiting()
        data = bytes(self._received)
        self._received.clear()
        return data

    async def read(self) -> bytes:
        while not (data := self.waiting()):
            self._check_present()
            self._changed.clear()
            self._transport.resume_reading()
            await self._changed.wait()
        return data

    async def write(self, data: bytes) -> None:
        self._check_present()
        if self._transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
            raise LinkError(f"{self._path} accepts no more data; replug the device")
        if not self._transport.get_write_buffer_size():
            # At once, so that a stop command is in the kernel before the port is closed.
            with contextlib.suppress(BlockingIOError):
                data = data[_Descriptor(self._descriptor).write(data) :]
        if data:
            self._transport.write(data)

    def _take_waiting(self) -> None:
        while not self._lost and len(self._received) < _MOST_BYTES_A_READ:
            try:
                data = os.read(self._descriptor, _TTY_BUFFER_BYTES)
            except OSError:
                return  # the transport meets the same error, if it lasts
            self._received += data
            if len(data) < _TTY_BUFFER_BYTES // 2:
                return

    def _check_present(self) -> None:
        if self._lost:
            raise LinkError(f"{self._path} was unplugged")


@contextlib.asynccontextmanager
async def open_serial(path: str, baud: int) -> AsyncIterator[SerialLink]:
    loop = asyncio.get_running_loop()
    opening = loop.run_in_executor(None, open_port, path, baud)
    try:
        port = await asyncio.shield(opening)
    except asyncio.CancelledError:
        opening.add_done_callback(_close_abandoned)
        raise
    link = SerialLink(path, port.fileno())
    try:
        await link.attach()
        yield link
    finally:
        link.detach()
        await asyncio.shield(loop.run_in_executor(None, _close, port))


def open_port(path: str, baud: int) -> serial.Serial:
    try:
        port = serial.Serial(path, baud, timeout=0, write_timeout=0, exclusive=True)
    except (OSError, ValueError, termios.error) as error:
        raise LinkError(_explain(path, baud, error)) from error
    # pyserial's lock is advisory; this one also stops programs that do not ask. On a
    # pseudo-terminal it would outlive a killed daemon and lock out the next.
    with contextlib.suppress(OSError):
        if os.major(os.fstat(port.fileno()).st_rdev) not in _PSEUDO_TERMINAL_MAJORS:
            fcntl.ioctl(port.fileno(), termios.TIOCEXCL)
    return port


def _close(port: serial.Serial) -> None:
    with contextlib.suppress(OSError):
        port.close()


def _close_abandoned(opening: "asyncio.Future[serial.Serial]") -> None:
    if not opening.cancelled() and opening.exception() is None:
        opening.get_loop().run_in_executor(None, _close, opening.result())


def _explain(path: str, baud: int, error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        return f"{path} is not there; plug the device in, or find its port with `heartgate scan`"
    if number in (errno.EACCES, errno.EPERM):
        return f"no permission to open {path}; add this user to the dialout group"
    if number in (errno.EBUSY, errno.EAGAIN):
        return f"{path} is in use by another program, such as ModemManager or a serial monitor"
    if number == errno.EISDIR or "Inappropriate ioctl" in str(error):
        return f"{path} is not a serial port; find the right one with `heartgate scan`"
    if isinstance(error, ValueError):
        return f"{path} cannot run at {baud} baud; correct `baud`"
    return f"cannot open {path}: {os.strerror(number) if number else error}"
