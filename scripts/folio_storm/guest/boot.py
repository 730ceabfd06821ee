# SPDX-License-Identifier: GPL-2.0
"""Starts a machine, and connects to its agent and its console."""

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
        """Returns the ID of the host thread that runs each guest CPU, where it can be found."""
        if self.monitor:
            host_ids = processes.threads(self.pid)
            return [host_ids[it] for it in self.monitor.cpu_threads() if it in host_ids]
        # The first descendant that has timers is the UML kernel. The earlier ones are the sandbox.
        return next(filter(None, map(uml.cpu_threads, processes.descendants(self.pid))), [])


def start(
    target: Target, kernel: Kernel, kunit: bool, log: Path, cleanup: ExitStack, host_files: bool
) -> Running:
    """Starts the machine that `target` names. Closing `cleanup` stops it."""
    scratch = Path(
        cleanup.enter_context(
            tempfile.TemporaryDirectory(prefix="folio-storm-", ignore_cleanup_errors=True)
        )
    )
    with ExitStack() as child_fds:
        monitor, passed = None, []
        if target.machine == "vng":
            near, far = socket.socketpair()
            monitor = qemu.Monitor(cleanup.enter_context(near))
            passed = [child_fds.enter_context(far).fileno()]
        launch = machines.launch(target, kernel, kunit, scratch, *passed)
        argv = launch.argv
        if target.machine != "host":
            reads = [*PYTHON, *kernel.folders, *launch.reads]
            box = Box([scratch], reads, host_files, launch.devices)
            argv = box.command(argv, launch.env, detached=True)

        requests, replies, printed = os.pipe(), os.pipe(), os.pipe()
        stdio = (requests[0], replies[1], printed[1])
        for fd in stdio:
            child_fds.callback(os.close, fd)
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
