# SPDX-License-Identifier: GPL-2.0
"""User-Mode Linux."""

import os
import re
import shlex
from pathlib import Path

from ..build.kernel import Kernel
from ..target import Target
from . import init
from .init import Launch


def launch(target: Target, kernel: Kernel, words: list[str], scratch: Path) -> Launch:
    script = f"{init.MOUNTS}{shlex.join(init.agent_command('uml'))} <>/dev/tty1 >&0"
    *first, command = init.arguments(script, scratch)
    argv = [
        *(str(kernel.image), f"mem={target.memory}M", f"ncpus={target.cpu_count}", "seccomp=on"),
        *("rootfstype=hostfs", "root=/dev/root", "ro", "console=tty0", *words),
        *("con=null", "con0=null,fd:2", "con1=fd:0,fd:1", *first, f'"{command}"'),
    ]
    # UML keeps its memory in a file, and dies of SIGBUS when a small /dev/shm fills up.
    shm = os.statvfs("/dev/shm")
    roomy = shm.f_bavail * shm.f_frsize > target.memory << 20 and not shm.f_flag & os.ST_NOEXEC
    return Launch(argv, {"HOME": str(scratch), "TMPDIR": "/dev/shm" if roomy else str(scratch)})


def cpu_threads(pid: int) -> list[int]:
    """Returns each CPU's host thread. As a CPU starts, it makes a timer that signals its thread."""
    try:
        timers = Path(f"/proc/{pid}/timers").read_text()
    except OSError:  # The host has no CONFIG_CHECKPOINT_RESTORE.
        return []
    found = re.findall(r"ID: (\d+)\n.*\nnotify: \w+/tid\.(\d+)", timers)
    return [thread for _, thread in sorted((int(timer), int(thread)) for timer, thread in found)]
