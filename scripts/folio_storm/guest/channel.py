# SPDX-License-Identifier: GPL-2.0
"""The host's end of the pipes to the agent. It sends one request at a time."""

import os
import select
import time
from collections.abc import Callable

from . import agent

# A callback that takes a stream (1 for stdout, 2 for stderr) and the bytes printed to it.
Printer = Callable[[int, bytes], object]


class LostError(Exception):
    """The connection to the guest is lost. The message completes the sentence "the guest ..."."""


class LateError(LostError):
    """The guest did not answer in time, but may still be running."""


class Channel:
    def __init__(self, requests: int, replies: int) -> None:
        os.set_blocking(requests, False)
        self._requests, self._replies = requests, replies
        self._buffer = bytearray()
        self._window = agent.WINDOW

    def close(self) -> None:
        os.close(self._requests)
        os.close(self._replies)

    def early_panic_log(self) -> bytes:
        """Returns the log that User-Mode Linux dumps here if it panics before it has a console."""
        return bytes(self._buffer.partition(b"kmsg_dump:\n")[2])

    def exchange(
        self, request: bytes, timeout: float | None, output: Printer, keyboard: int | None
    ) -> tuple[int, bytes]:
        """Sends `request`, and waits until it is done. An error in the guest raises OSError."""
        deadline = None if timeout is None else time.monotonic() + timeout
        sources = [self._replies]
        while True:
            try:
                message = agent.unframe(self._buffer)
            except ValueError:
                raise LostError("sent damaged data, and no reply") from None
            match message:
                case ("done", int(status), bytes(data)):
                    return status, data
                case ("took", int(count)):
                    self._window += count
                    continue
                case ("failed", int(number), str(why)):
                    raise OSError(number, why)
                case ("output", int(stream), bytes(data)):
                    output(stream, data)
                    if keyboard is not None:
                        sources, keyboard = [self._replies, keyboard], None
                    continue
            left = None if deadline is None else deadline - time.monotonic()
            if left is not None and left <= 0:
                raise LateError(f"did not finish within {timeout:g} seconds")
            sinks = [self._requests] if request and self._window else []
            readable, writable, _ = select.select(sources, sinks, [], left)
            if writable:
                try:
                    sent = os.write(self._requests, request[: self._window])
                except BrokenPipeError:
                    raise LostError("died") from None
                request, self._window = request[sent:], self._window - sent
            for fd in readable:
                data = os.read(fd, agent.CHUNK)
                if fd != self._replies:
                    request += agent.frame("keys", data or b"\nexit\n")
                    sources = sources if data else [self._replies]
                elif data:
                    self._buffer += data
                else:
                    raise LostError("died")
