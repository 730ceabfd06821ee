# SPDX-License-Identifier: GPL-2.0
"""Our end of the pipes to the agent: one request at a time, and its replies."""

import os
import select
import time
from collections.abc import Callable

from . import agent

# Takes 1 or 2, and what was printed there.
Printer = Callable[[int, bytes], object]


class LostError(Exception):
    """The message says what became of the guest."""


class LateError(LostError):
    """The guest has not died, as far as anyone knows."""


class Channel:
    def __init__(self, requests: int, replies: int) -> None:
        os.set_blocking(requests, False)
        self._requests, self._replies = requests, replies
        self._buffer = bytearray()
        self._window = agent.WINDOW

    def close(self) -> None:
        os.close(self._requests)
        os.close(self._replies)

    def last_words(self) -> bytes:
        """User-Mode Linux prints its log here, if it panics before it has a console."""
        return bytes(self._buffer.partition(b"kmsg_dump:\n")[2])

    def exchange(
        self, request: bytes, timeout: float | None, output: Printer, keyboard: int | None
    ) -> tuple[int, bytes]:
        """Send `request` and wait for its end. The guest's errno comes as OSError."""
        deadline = None if timeout is None else time.monotonic() + timeout
        sources = [self._replies]
        while True:
            try:
                message = agent.unframe(self._buffer)
            except ValueError:
                raise LostError("sent something that is no reply") from None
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
