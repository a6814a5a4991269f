"""Runs in the guest: takes requests from the host's virtual port, a JSON line each."""

import base64
import json
import os
import socket
import subprocess
from pathlib import Path


def run(command):
    done = subprocess.run(["bash", "-ec", command], stdin=subprocess.DEVNULL, capture_output=True)
    return done.returncode, done.stdout, done.stderr


def ask(path, request):
    """Starting a Python to do this would take the emulator seconds."""
    try:
        with socket.socket(socket.AF_UNIX) as server:
            server.settimeout(5)
            server.connect(path)
            server.sendall(request.encode())
            return 0, server.makefile("rb").read(), b""
    except OSError as error:
        return 1, b"", str(error).encode()


names = Path("/sys/class/virtio-ports").glob("*/name")
(port,) = (name.parent.name for name in names if name.read_text().strip() == "shell")
descriptor = os.open(f"/dev/{port}", os.O_RDWR)
with os.fdopen(descriptor, "rb") as requests, os.fdopen(os.dup(descriptor), "wb") as replies:
    for line in requests:
        request = json.loads(line)
        status, *outputs = run(request) if isinstance(request, str) else ask(*request)
        encoded = [base64.b64encode(each).decode() for each in outputs]
        replies.write(json.dumps([status, *encoded]).encode() + b"\n")
        replies.flush()
