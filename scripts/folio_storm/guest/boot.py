# SPDX-License-Identifier: GPL-2.0
"""Starting a machine, and joining its agent and its console to us."""

import fcntl
import os
import socket
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from ..build.kernel import Kernel
from ..sandbox import PYTHON, Box, processes
from ..target import Target
from . import machines, qemu, uml
from .channel import Channel
from .console import Console
from .process import Group


@dataclass(frozen=True)
class Running:
    channel: Channel
    console: Console
    pid: int
    monitor: qemu.Monitor | None

    def cpu_threads(self) -> list[int]:
        """The host's thread for each of the guest's CPUs, as far as the machine will say."""
        if self.monitor:
            ours = processes.threads(self.pid)
            return [ours[it] for it in self.monitor.cpu_threads() if it in ours]
        # The first that has timers is the kernel. Those before it are the sandbox's.
        return next(filter(None, map(uml.cpu_threads, processes.descendants(self.pid))), [])


def start(
    target: Target, kernel: Kernel, kunit: bool, log: Path, cleanup: ExitStack, host_files: bool
) -> Running:
    """Closing `cleanup` ends the machine."""
    scratch = Path(
        cleanup.enter_context(
            tempfile.TemporaryDirectory(prefix="folio-storm-", ignore_cleanup_errors=True)
        )
    )
    with ExitStack() as theirs:
        monitor, passed = None, []
        if target.machine == "vng":
            near, far = socket.socketpair()
            monitor = qemu.Monitor(cleanup.enter_context(near))
            passed = [theirs.enter_context(far).fileno()]
        launch = machines.launch(target, kernel, kunit, scratch, *passed)
        argv = launch.argv
        if target.machine != "host":
            reads = [*PYTHON, *kernel.folders, *launch.reads]
            box = Box([scratch], reads, host_files, launch.devices)
            argv = box.command(argv, launch.env, detached=True)

        requests, replies, printed = os.pipe(), os.pipe(), os.pipe()
        stdio = (requests[0], replies[1], printed[1])
        for fd in stdio:
            theirs.callback(os.close, fd)
        # UML drops console output that does not fit the pipe.
        with suppress(PermissionError):
            fcntl.fcntl(printed[0], fcntl.F_SETPIPE_SZ, 1 << 20)
        channel = Channel(requests[1], replies[0])
        cleanup.callback(channel.close)
        if target.machine == "host":
            cleanup.callback(os.close, printed[0])
            kmsg = os.open("/dev/kmsg", os.O_RDONLY)
            os.lseek(kmsg, 0, os.SEEK_END)
            console = Console(kmsg, log, kmsg=True)
        else:
            console = Console(printed[0], log)
            cleanup.callback(console.wait_for_end, 5)
        group = Group(argv, launch.env, stdio, passed)
    cleanup.callback(group.kill)
    return Running(channel, console, group.pid, monitor)
