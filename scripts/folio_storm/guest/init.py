# SPDX-License-Identifier: GPL-2.0
"""A guest's init script, and the kernel command-line parameters that run it."""

import base64
import os
import shlex
import sys
from dataclasses import dataclass, field
from pathlib import Path

from ..setup import apt, toolchain
from . import agent

# The start of every guest's init script. virtme-ng's own init starts udev and systemd-tmpfiles,
# which under emulation take five times as long as the kernel takes to boot.
MOUNTS = f"""
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t debugfs debugfs /sys/kernel/debug
mount -t devtmpfs dev /dev 2>&-
mount -t tmpfs run /run
mkdir /dev/pts /dev/shm {agent.HOST_ROOT}
mount -t devpts devpts /dev/pts
mount -t tmpfs shm /dev/shm
mount --bind / {agent.HOST_ROOT}
mount -t tmpfs tmp /tmp
"""
# In a user namespace mount(8) may be setuid to someone who is not the guest's root.
SHELL = "/usr/bin/setpriv --no-new-privs /bin/sh"


@dataclass(frozen=True)
class Launch:
    """The command that starts a machine.

    It reads requests from stdin, writes replies to stdout, and writes the console to stderr.
    """

    argv: list[str]
    env: dict[str, str] = field(default_factory=toolchain.user_environment)
    # The host's paths and devices that the sandbox must let this command use.
    reads: tuple[Path, ...] = ()
    devices: tuple[Path, ...] = ()


def agent_command(machine: str) -> list[str]:
    root = "" if machine == "host" else agent.HOST_ROOT
    python, script = os.path.realpath(sys.executable), os.path.realpath(agent.__file__)
    if apt.codename() and os.path.exists("/usr/bin/python3"):
        python = "/usr/bin/python3"
    # Python finds its library from its own path, so keep the path unless the guest's /tmp hides it.
    return [root + python if python.startswith("/tmp/") else python, "-IS", root + script, machine]


def arguments(script: str, scratch: Path) -> list[str]:
    (scratch / "init").write_bytes(os.fsencode(script))
    # Encode the command in base64, so that the kernel's quoting rules cannot mangle a path.
    encoded = base64.b64encode(os.fsencode(f". {shlex.quote(f'{scratch}/init')}")).decode()
    # Separate with tabs: virtme-ng drops an argument "--", and quotes an argument that has a space.
    return ["init=/bin/sh\t--\t-c", f"echo {encoded} | /usr/bin/base64 -d | {SHELL}"]
