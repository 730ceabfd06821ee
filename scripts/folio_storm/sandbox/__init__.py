# SPDX-License-Identifier: GPL-2.0
"""Confinement, with bubblewrap, of everything that runs a tree's code on the host.

A confined command has no network and no home directory, and sees no other process. It can read the
system's programs, the compilers, this project and the cache, each at its usual path. It can write
only to its outputs, and to a /tmp that ends with it.
"""

import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache as memoize
from pathlib import Path

from .. import steps
from ..errors import SetupError
from ..setup import packages
from ..steps import Command, say
from . import outputs, processes, view

# The host's name stays, since Kbuild compiles it into the kernel and would see a change.
ISOLATION = "--unshare-net --unshare-pid --unshare-ipc --cap-drop ALL --as-pid-1".split()
# When the first process of a namespace has been waited for, all the others have ended too.
# The `exit` keeps the shell from handing that place, and its special signals, to the command.
INIT = ["/bin/sh", "-c", '"$@"; exit $?', "confined"]
SECRET = re.compile(r"(?i).*(token|secret|passw|credential|_key|_auth).*")
# Seconds for make to remove the file that it was writing.
GRACE = 5
# What a command needs to see in order to run our own interpreter.
PYTHON = (
    Path(sys.executable),
    *(
        Path(top, it)
        for top in (sys.prefix, sys.base_prefix)
        for it in (*view.INSTALLED, "pyvenv.cfg")
    ),
)

_is_wanted = True
_deciding = threading.Lock()


def choose(confine: bool) -> None:
    """For --no-sandbox. It holds for the whole process."""
    global _is_wanted
    if confine != _is_wanted:
        _bubblewrap.cache_clear()
    _is_wanted = confine


def _first_process(start: list[str], host_files: bool = False) -> list[str]:
    """The last of bubblewrap's options, and the words that come before the command."""
    if os.geteuid():
        return INIT
    # Root reads other users' files by this. It does not open a read-only mount to writing.
    kept = ["dac_override"] if host_files else []
    options = [word for it in kept for word in ("--cap-add", f"CAP_{it.upper()}")]
    if "--unshare-user" in start:
        return [*options, *INIT]
    # Here bubblewrap leaves the bounding set full, so each exec would count as a gain of privilege
    # and reset the personality. User-Mode Linux would then execute itself again for ever.
    bounds = ",".join(["-all", *(f"+{it}" for it in kept)])
    drop = ["/usr/bin/setpriv", "--inh-caps=-all", f"--bounding-set={bounds}"]
    return [*options, "--cap-add", "CAP_SETPCAP", *drop, *INIT]


def probe() -> list[str] | str:
    """The start of a bubblewrap command that works here, or else why there is none."""
    if packages.absent(["bwrap"]):
        return "bubblewrap is not installed"
    # Root needs a user namespace only in a container, and would lose sight of others' files in one.
    for users in ([], ["--unshare-user"]):
        start = [packages.path("bwrap"), *users, *ISOLATION]
        tried = steps.capture(
            [*start, *view.mounts(os.environ), *_first_process(start), "/bin/true"]
        )
        if not tried.returncode:
            return start
    return steps.tail(tried.stderr, 1) or f"bubblewrap ended with status {tried.returncode}"


@memoize
def _bubblewrap() -> list[str] | None:
    found: list[str] | str = "--no-sandbox was given"
    if _is_wanted:
        with suppress(SetupError):
            packages.require("bwrap")
        found = probe()
    if isinstance(found, list):
        return found
    say(f"the tree's code is not confined, and can do all that you can: {found}")
    return None


def is_active() -> bool:
    """The first call installs bubblewrap, or says that nothing will be confined."""
    with _deciding:
        return _bubblewrap() is not None


def _stop(process: "subprocess.Popen[bytes]") -> None:
    for leader in processes.children(process.pid):
        with suppress(ProcessLookupError):
            os.killpg(leader, signal.SIGTERM)
    with suppress(subprocess.TimeoutExpired):
        process.wait(GRACE)
    process.kill()


def status(returncode: int) -> int:
    """As `subprocess` would give it: bubblewrap reports a death by a signal as a shell does."""
    if is_active() and returncode - 128 in signal.valid_signals():
        return 128 - returncode
    return returncode


@dataclass(frozen=True)
class Box:
    """What a command may reach, beyond what every confined command may read."""

    # Directories that exist. Each must be the command's alone, and hold no hard link to elsewhere.
    writes: Sequence[Path] = ()
    reads: Sequence[Path] = ()
    # Whether it may read all the host's files, as a guest that runs the user's command must.
    host_files: bool = False
    devices: Sequence[Path] = ()

    def command(
        self, command: Command, env: Mapping[str, str] | None = None, detached: bool = False
    ) -> list[str]:
        """The words that run `command` confined. `env` is the environment that they will be given.

        The command is killed when the thread that started it ends. If it is `detached`, the caller
        must instead start it in a session of its own, and end it by killing that process group.
        """
        words = list(map(str, command))
        if not is_active() or not (start := _bubblewrap()):
            return words
        env = os.environ if env is None else env
        options = [] if detached else ["--new-session", "--die-with-parent"]
        options += view.mounts(env, self.reads, self.writes, self.devices, self.host_files)
        for name in filter(SECRET.fullmatch, env):
            options += ["--unsetenv", name]
        # A compiler cache would need a folder that every patch can write to.
        options += ["--setenv", "CCACHE_DISABLE", "1"]
        if Path(env.get("TMPDIR", "")) not in (Path("/dev/shm"), *self.writes):
            options += ["--setenv", "TMPDIR", "/tmp"]
        return [*start, *options, *_first_process(start, self.host_files), *words]

    @contextmanager
    def swept(self) -> Iterator[None]:
        """For the time that a command runs, if we are to use the files that it leaves."""
        try:
            yield
        finally:
            if is_active():
                for folder in self.writes:
                    outputs.sweep(folder)

    def capture(
        self, command: Command, env: Mapping[str, str] | None = None
    ) -> subprocess.CompletedProcess[str]:
        """As steps.capture()."""
        with self.swept():
            done = steps.capture(self.command(command, env), env)
        done.returncode = status(done.returncode)
        return done

    def step(
        self,
        title: str,
        command: Command,
        *,
        env: Mapping[str, str] | None = None,
        log: Path | None = None,
        progress: Callable[[str], str] | None = None,
    ) -> str:
        """As steps.step()."""
        stop = _stop if is_active() else None
        with self.swept():
            confined = self.command(command, env)
            return steps.step(title, confined, env=env, log=log, progress=progress, stop=stop)
