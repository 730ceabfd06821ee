# SPDX-License-Identifier: GPL-2.0
"""Probes what QEMU can do on this host, and queries a running QEMU."""

import json
import os
import socket
import subprocess
from functools import cache as memoize
from pathlib import Path

from ..errors import GuestError

PROGRAM = "qemu-system-x86_64"
# More CPUs than this need x2APIC IDs, which guests get only under KVM.
XAPIC_CPUS = 255
TIMEOUT = 60


def kvm_present() -> bool:
    # Some cloud hosts offer a /dev/kvm done in software (PVM), which cannot boot a stock kernel.
    hardware = {"vmx", "svm"} & set(Path("/proc/cpuinfo").read_text().split())
    return bool(hardware) and os.access("/dev/kvm", os.R_OK | os.W_OK)


@memoize
def runs(options: str) -> bool:
    """Returns whether QEMU gets through its firmware with these options."""
    # With nothing to boot the firmware resets the machine, which ends QEMU.
    options += " -nodefaults -display none -no-reboot -boot reboot-timeout=0"
    try:
        probe = subprocess.run([PROGRAM, *options.split()], capture_output=True, timeout=15)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return probe.returncode == 0


def can_place_memory(node: int) -> bool:
    """Returns whether QEMU can put memory on the host's `node`.

    A container may forbid mbind(), and QEMU may be built without NUMA support.
    """
    return runs(f"-object memory-backend-ram,id=m,size=1M,host-nodes={node},policy=preferred")


class Monitor:
    """A QMP client, on a socket whose other end QEMU has inherited."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(TIMEOUT)
        self._connection, self._pending = connection, b""
        self._greeted = False

    @staticmethod
    def options(fd: int) -> list[str]:
        return ["-chardev", f"socket,id=qmp,fd={fd}", "-qmp", "chardev:qmp"]

    def _line(self) -> bytes:
        while b"\n" not in self._pending:
            if not (data := self._connection.recv(65536)):
                raise ConnectionError("it has exited")
            self._pending += data
        line, _, self._pending = self._pending.partition(b"\n")
        return line

    def ask(self, command: str) -> list[dict[str, int | str]]:
        if not self._greeted:
            self._greeted = True
            self.ask("qmp_capabilities")
        try:
            self._connection.sendall(json.dumps({"execute": command}).encode())
            # Skip QEMU's greeting and any events, which may come before the reply.
            while not (reply := json.loads(self._line())).keys() & {"return", "error"}:
                pass
        except OSError as error:
            raise GuestError(f"QEMU did not answer {command}: {error}") from error
        if "error" in reply:
            raise GuestError(f"QEMU refused {command}: {reply['error']['desc']}")
        return list(reply["return"])

    def cpu_threads(self) -> list[int]:
        cpus = sorted(self.ask("query-cpus-fast"), key=lambda cpu: cpu["cpu-index"])
        return [int(cpu["thread-id"]) for cpu in cpus]


@memoize
def most_cpus() -> int:
    """Returns the most CPUs that a q35 machine can have, which depends on QEMU's release."""
    near, far = socket.socketpair()
    argv = [PROGRAM, *"-machine none -nodefaults -display none".split()]
    with (
        near,
        far,
        subprocess.Popen(
            [*argv, *Monitor.options(far.fileno())], pass_fds=[far.fileno()]
        ) as process,
    ):
        far.close()
        try:
            machines = Monitor(near).ask("query-machines")
        finally:
            process.kill()
    return next(int(it["cpu-max"]) for it in machines if it.get("alias") == "q35")
