# SPDX-License-Identifier: GPL-2.0
"""Our standard output and error, which carry other people's text and may be full or closed."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, TextIO, cast

# What a terminal acts on, less the newline and the tab, and what reorders the text around it.
CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _escaped(text: str) -> str:
    return text.encode("unicode_escape").decode()


def printable(text: str) -> str:
    """For a name, which must also stay on its line."""
    return "".join(it if it.isprintable() else _escaped(it) for it in text)


class ClosedError(Exception):
    """Whoever read our standard output has had enough, as `head` does."""


class OutputError(Exception):
    """Standard output has failed. It is no OSError, so that nothing takes it for a file's."""


class _Guarded:
    """Escapes text. The bytes of `buffer` are a guest's own output, and stay as they are."""

    def __init__(self, stream: IO[Any], is_needed: bool) -> None:
        self._stream, self._is_needed = stream, is_needed

    @property
    def buffer(self) -> "_Guarded":
        return _Guarded(cast(TextIO, self._stream).buffer, self._is_needed)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Python would try the rest again as it exits, and then exit with 120.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if isinstance(error, BrokenPipeError) and self._is_needed:
                raise ClosedError from error
            if self._is_needed:
                raise OutputError(f"cannot write to standard output: {error.strerror}") from error

    def write(self, data: str | bytes) -> int:
        size = len(data)
        if isinstance(data, str):
            data = CONTROLS.sub(lambda it: _escaped(it[0]), data.replace("\r\n", "\n"))
        with self._trying():
            self._stream.write(data)
        return size

    def flush(self) -> None:
        with self._trying():
            self._stream.flush()


@contextmanager
def guarded() -> Iterator[None]:
    """A command goes on without its progress, and ends if it cannot give its results."""
    saved = sys.stdout, sys.stderr
    with open(os.devnull, "w") as nowhere:
        sys.stdout = cast(TextIO, _Guarded(sys.stdout or nowhere, is_needed=True))
        sys.stderr = cast(TextIO, _Guarded(sys.stderr or nowhere, is_needed=False))
        try:
            yield
        finally:
            sys.stdout, sys.stderr = saved
