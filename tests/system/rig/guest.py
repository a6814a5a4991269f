"""Boots the guest, and reaches into it. It has no network.

Three sockets lead in: a shell, the HCI line of its Bluetooth adapter, which the kernel drives as
it does a Pi's, and the far side of an emulated FTDI USB serial adapter.
"""

import asyncio
import base64
import json
import shlex
import subprocess
from contextlib import suppress
from dataclasses import dataclass

from bumble.core import InvalidPacketError
from bumble.transport.common import PacketParser

BOOT_S = 240
# With fixed addresses, the emulator can reuse its translations from one process to the next.
KERNEL_OPTIONS = (
    "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check"
    " norandmaps init_on_alloc=0"
)


@dataclass
class Result:
    status: int
    stdout: bytes
    stderr: bytes

    @property
    def text(self):
        return (self.stdout + self.stderr).decode(errors="replace").strip()


class Guest:
    def __init__(self, image, heartgate_tar, folder):
        self.folder = folder
        self.disk = folder / "root.img"
        self.accelerator = None
        self._image, self._heartgate_tar = image, heartgate_tar
        self._qemu = None
        self._servers, self._ports = [], {}
        self._shell_turn = asyncio.Lock()

    async def boot(self):
        subprocess.run(["cp", "--sparse=always", self._image / "root.img", self.disk], check=True)
        self.accelerator = "kvm" if await self._kvm_works() else "tcg"
        for name in ("shell", "hci", "serial"):
            port = self._ports[name] = asyncio.get_running_loop().create_future()
            self._servers.append(
                await asyncio.start_unix_server(
                    lambda *ends, port=port: port.set_result(ends), self.folder / name, limit=2**27
                )
            )
        with (self.folder / "console.log").open("wb") as console:
            self._qemu = subprocess.Popen(
                self._command(), stdin=subprocess.DEVNULL, stdout=console, stderr=console
            )
        try:
            await self.run(
                "tar -xf /dev/vdb -C /; ln -s /opt/heartgate/bin/heartgate /usr/bin/", BOOT_S
            )
        except TimeoutError:
            log = (self.folder / "console.log").read_text(errors="replace")
            raise RuntimeError(f"the guest did not boot:\n{log[-3000:]}") from None

    @property
    def is_running(self):
        return self._qemu is not None and self._qemu.poll() is None

    async def attempt(self, command, timeout_s=120):
        """A shell command, or a list of a Unix socket's path and a request to send to it."""
        async with self._shell_turn, asyncio.timeout(timeout_s):
            reader, writer = await asyncio.shield(self._ports["shell"])
            writer.write(json.dumps(command).encode() + b"\n")
            status, *outputs = json.loads(await reader.readline())
        return Result(status, *map(base64.b64decode, outputs))

    async def run(self, command, timeout_s=120):
        result = await self.attempt(command, timeout_s)
        assert result.status == 0, f"`{command}` gave {result.status}:\n{result.text}"
        return result.text

    async def begin(self, job, command):
        """Run a slow command on the guest's other core; `outcome` waits for it."""
        await self.run(f"(set +e; {command}; echo $?; touch /tmp/{job}.done) &> /tmp/{job} &")

    async def outcome(self, job, timeout_s=600):
        async with asyncio.timeout(timeout_s):
            while (await self.attempt(f"test -e /tmp/{job}.done")).status:
                await asyncio.sleep(1)
        text, _, status = (await self.run(f"cat /tmp/{job}")).rpartition("\n")
        assert status == "0", f"{job} gave {status}:\n{text}"
        return text

    async def write(self, path, text):
        await self.run(f"mkdir -p $(dirname {path}); printf %s {shlex.quote(text)} > {path}")

    async def carry_hci(self, controller):
        reader, writer = await self._ports["hci"]
        controller.set_packet_sink(_Line(writer))
        parser = PacketParser(controller)
        while data := await reader.read(4096):
            try:
                parser.feed_data(data)
            except InvalidPacketError:  # the terminal's echo, while no adapter is attached
                parser.reset()
            if controller.frozen:
                parser.reset()

    async def serial_sender(self):
        _, writer = await self._ports["serial"]
        return writer.write

    async def until_disk_is_written(self):
        """Returns within a millisecond or so of the next write, so in the midst of a commit."""
        before = self.disk.stat().st_mtime_ns
        async with asyncio.timeout(60):
            while self.disk.stat().st_mtime_ns == before:
                await asyncio.sleep(0.001)

    def cut_power(self):
        """What the guest has not yet written to its disk is gone."""
        if self._qemu is not None:
            self._qemu.kill()
            self._qemu.wait()

    def salvage(self, path, target):
        """Copy a folder off the disk, after replaying its journal as the next boot would."""
        check = subprocess.run(["e2fsck", "-p", self.disk], capture_output=True, text=True)
        assert check.returncode in (0, 1), check.stdout
        target.mkdir()
        command = ["debugfs", "-R", f"rdump {path} {target}", self.disk]
        subprocess.run(command, check=True, capture_output=True)
        return target / path.rpartition("/")[2]

    def close(self):
        self.cut_power()
        for server in self._servers:
            server.close()
        for port in self._ports.values():
            if port.done():
                port.result()[1].close()
        self.disk.unlink(missing_ok=True)

    def _machine(self, accelerator):
        cpu = "host" if accelerator == "kvm" else "Nehalem"  # the oldest that numpy runs on
        return [
            *f"qemu-system-x86_64 -accel {accelerator} -cpu {cpu} -m 1024 -smp 2".split(),
            *["-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot"],
            *["-kernel", self._image / "vmlinuz"],
        ]

    def _command(self):
        devices = [
            "virtio-rng-pci",
            "virtio-serial-pci",
            "virtconsole,chardev=hci",
            "virtserialport,chardev=shell,name=shell",
            "qemu-xhci",
            "usb-serial,chardev=serial,always-plugged=on",
        ]
        return [
            *self._machine(self.accelerator),
            *["-initrd", self._image / "initrd", "-append", KERNEL_OPTIONS],
            *["-drive", f"file={self.disk},if=virtio,format=raw"],
            *["-drive", f"file={self._heartgate_tar},if=virtio,format=raw,readonly=on"],
            *_each("-chardev", (f"socket,id={x},path={self.folder / x}" for x in self._ports)),
            *_each("-device", devices),
        ]

    async def _kvm_works(self):
        """Nested KVM can open and then crawl, so see whether a kernel gets as far as its panic."""
        probe = await asyncio.create_subprocess_exec(
            *self._machine("kvm"),
            *["-append", KERNEL_OPTIONS],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        with suppress(TimeoutError):
            async with asyncio.timeout(4):
                output, _ = await probe.communicate()
            return b"Unable to mount root fs" in output
        probe.kill()
        await probe.wait()
        return False


class _Line:
    def __init__(self, writer):
        self.on_packet = writer.write


def _each(option, values):
    return [word for value in values for word in (option, value)]
