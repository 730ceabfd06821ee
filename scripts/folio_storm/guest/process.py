# SPDX-License-Identifier: GPL-2.0
"""A process group that cannot outlive this command."""

import subprocess
from collections.abc import Mapping, Sequence

from ..errors import SetupError


class Group:
    """Runs `argv` in a session of its own, since UML signals its whole group when it ends.

    A second process kills the group when its pipe from this process closes. That happens even if
    this process gets SIGKILL.
    """

    def __init__(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        stdio: Sequence[int],
        more_fds: Sequence[int] = (),
    ) -> None:
        stdin, stdout, stderr = stdio
        try:
            self._leader = subprocess.Popen(
                argv,
                env=env,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                pass_fds=more_fds,
                start_new_session=True,
            )
        except OSError as error:
            raise SetupError(f"cannot run {argv[0]}: {error.strerror}") from error
        self.pid = self._leader.pid
        self._reaper = subprocess.Popen(
            ["/bin/sh", "-c", f"read -r _; kill -KILL -{self.pid}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def kill(self) -> None:
        # The leader is reaped last, so that its ID cannot be reused before the signal is sent.
        if self._reaper.returncode is None:
            self._reaper.communicate()
            self._leader.wait()
