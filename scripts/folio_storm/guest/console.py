# SPDX-License-Identifier: GPL-2.0
"""Saves a guest's console to a file as it arrives, and searches it for splats."""

import os
import re
import threading
from contextlib import suppress
from pathlib import Path

from .. import results

MARK = "folio-storm-mark"
SPLAT = re.compile(
    # A splat starts after a timestamp, which may follow part of another CPU's line.
    r"\[ *\d+\.\d+\](?:\[ *[TC]\d+\])? *(?:"
    r"WARNING:|BUG:|kernel BUG at|Oops|Internal error:|Kernel panic|general protection fault"
    r"|Unable to handle kernel|UBSAN:|rust_kernel: panicked|INFO: task .* blocked"
    r"|(?:rcu: )?INFO: .*(?:detected|self-detected).* stall|INFO: trying to register non-static"
    r"|watchdog: .*(?:soft lockup|hard LOCKUP)|kmemleak: \d+ new suspected|list_\w+ .*corruption"
    r").*"
)


def find_splats(text: str) -> list[str]:
    """Returns the first line of each WARN, BUG, oops, panic or stall."""
    return SPLAT.findall(text)


def _from_kmsg(record: bytes) -> bytes:
    head, _, text = record.partition(b";")
    return b"[%12.6f] %s\n" % (int(head.split(b",")[2]) / 1e6, text.partition(b"\n")[0])


class Console:
    """Drains `fd`, a pipe or /dev/kmsg, on a thread, so that the guest never blocks on it."""

    def __init__(self, fd: int, log: Path, kmsg: bool = False) -> None:
        self._data = bytearray()
        self._log, self._ended = log, False
        self._changed = threading.Condition()
        threading.Thread(target=self._drain, args=(fd, log, kmsg), daemon=True).start()

    def _drain(self, fd: int, log: Path, kmsg: bool) -> None:
        with open(fd, "rb", buffering=0) as source, log.open("wb", buffering=0) as file:
            while not self._ended:
                try:
                    data = os.read(source.fileno(), 65536)
                except BrokenPipeError:  # /dev/kmsg overwrote records before they were read.
                    continue
                text = (_from_kmsg(data) if kmsg else data).replace(b"\r", b"")
                # Keep reading even if the disk is full, or the guest would seem to hang.
                with suppress(OSError), results.keeping(log):
                    file.write(text)
                with self._changed:
                    self._data += text
                    self._ended = not data
                    self._changed.notify_all()

    def wait_for(self, mark: str, timeout: float) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._ended or mark.encode() in self._data, timeout)
            return mark.encode() in self._data

    def wait_for_end(self, timeout: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._ended, timeout)

    def append(self, text: bytes) -> None:
        """Adds text that the kernel printed elsewhere. Call this only after the console ends."""
        with self._changed:
            self._data += text
        with results.keeping(self._log), self._log.open("ab") as file:
            file.write(text)

    def text(self) -> str:
        with self._changed:
            lines = self._data.decode(errors="replace").splitlines(keepends=True)
        return "".join(line for line in lines if MARK not in line)
