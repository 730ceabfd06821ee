# SPDX-License-Identifier: GPL-2.0
"""Confines every command that runs a kernel tree's code on the host, with bubblewrap.

A confined command has no network and no home directory, and sees no other process. It can read the
system's programs, the compilers, this project and the cache, each at its usual path. It can write
only to its output directories and to a private /tmp.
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

# The host name is not isolated, because Kbuild compiles it into the kernel and would rebuild.
ISOLATION = "--unshare-net --unshare-pid --unshare-ipc --cap-drop ALL --as-pid-1".split()
# A shell runs as PID 1, so every process in the namespace has ended once the shell has been reaped.
# The `exit` stops the shell from exec'ing the command, which as PID 1 would ignore most signals.
INIT = ["/bin/sh", "-c", '"$@"; exit $?', "confined"]
SECRET = re.compile(r"(?i).*(token|secret|passw|credential|_key|_auth).*")
# The seconds that an interrupted make is given to remove its half-written target.
GRACE_SECONDS = 5
# The paths that a confined command needs in order to run this Python interpreter.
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
    """Turns confinement on or off for the whole process. --no-sandbox turns it off."""
    global _is_wanted
    if confine != _is_wanted:
        _bubblewrap.cache_clear()
    _is_wanted = confine


def _first_process(start: list[str], host_files: bool = False) -> list[str]:
    """Returns bubblewrap's final options, followed by the wrappers that start the command."""
    if os.geteuid():
        return INIT
    # CAP_DAC_OVERRIDE lets root read other users' files. Read-only mounts stay read-only.
    kept = ["dac_override"] if host_files else []
    options = [word for it in kept for word in ("--cap-add", f"CAP_{it.upper()}")]
    if "--unshare-user" in start:
        return [*options, *INIT]
    # Without a user namespace, bubblewrap leaves the capability bounding set full. Each exec would
    # then count as a gain of privilege and reset the personality, and User-Mode Linux would
    # re-execute itself for ever.
    bounds = ",".join(["-all", *(f"+{it}" for it in kept)])
    drop = ["/usr/bin/setpriv", "--inh-caps=-all", f"--bounding-set={bounds}"]
    return [*options, "--cap-add", "CAP_SETPCAP", *drop, *INIT]


def probe() -> list[str] | str:
    """Returns the start of a bubblewrap command that works here, or the reason why none does."""
    if packages.absent(["bwrap"]):
        return "bubblewrap is not installed"
    # Try without a user namespace first. Root needs one only in a container, and cannot read other
    # users' files from inside it.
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
    say(f"the tree's code is not confined, so it runs with all your privileges: {found}")
    return None


def is_active() -> bool:
    """Returns whether commands are confined.

    The first call installs bubblewrap, or warns that nothing will be confined.
    """
    with _deciding:
        return _bubblewrap() is not None


def _stop(process: "subprocess.Popen[bytes]") -> None:
    for leader in processes.children(process.pid):
        with suppress(ProcessLookupError):
            os.killpg(leader, signal.SIGTERM)
    with suppress(subprocess.TimeoutExpired):
        process.wait(GRACE_SECONDS)
    process.kill()


def status(returncode: int) -> int:
    """Converts bubblewrap's 128 + N, for a command killed by signal N, to subprocess's -N."""
    if is_active() and returncode - 128 in signal.valid_signals():
        return 128 - returncode
    return returncode


@dataclass(frozen=True)
class Box:
    """The paths that one confined command may use, beyond those that all may read."""

    # The writable directories. Each must exist, be used by no other command, and contain no hard
    # link to a file elsewhere.
    writes: Sequence[Path] = ()
    reads: Sequence[Path] = ()
    # Whether all the host's files are readable. A guest that runs the user's command needs that.
    host_files: bool = False
    devices: Sequence[Path] = ()

    def command(
        self, command: Command, env: Mapping[str, str] | None = None, detached: bool = False
    ) -> list[str]:
        """Returns the arguments that run `command` confined, when started with `env`.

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
        # ccache would need a directory that every patch can write to.
        options += ["--setenv", "CCACHE_DISABLE", "1"]
        if Path(env.get("TMPDIR", "")) not in (Path("/dev/shm"), *self.writes):
            options += ["--setenv", "TMPDIR", "/tmp"]
        return [*start, *options, *_first_process(start, self.host_files), *words]

    @contextmanager
    def swept(self) -> Iterator[None]:
        """Removes unsafe links and special files from `writes` when the block ends."""
        try:
            yield
        finally:
            if is_active():
                for folder in self.writes:
                    outputs.sweep(folder)

    def capture(
        self, command: Command, env: Mapping[str, str] | None = None
    ) -> subprocess.CompletedProcess[str]:
        """Runs `command` like steps.capture(), but confined."""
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
        """Runs `command` like steps.step(), but confined."""
        stop = _stop if is_active() else None
        with self.swept():
            confined = self.command(command, env)
            return steps.step(title, confined, env=env, log=log, progress=progress, stop=stop)
