# SPDX-License-Identifier: GPL-2.0
"""Guards standard output and error, which carry untrusted text and may be full or closed."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, TextIO, cast

# The control characters other than newline and tab, and Unicode's bidirectional controls.
CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _escaped(text: str) -> str:
    return text.encode("unicode_escape").decode()


def printable(text: str) -> str:
    """Escapes every unprintable character of a name, including newlines and tabs."""
    return "".join(it if it.isprintable() else _escaped(it) for it in text)


class ClosedError(Exception):
    """The reader of standard output has closed the pipe, as `head` does."""


class OutputError(Exception):
    """A write to standard output failed.

    This is not an OSError, so that the handlers for file errors do not catch it.
    """


class _Guarded:
    """A stream that escapes control characters in text.

    Bytes written to `buffer` are the output of the user's command in a guest, and are not escaped.
    A write error is raised only if the stream `is_needed`.
    """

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
            # Otherwise Python would flush the stream again at exit, fail, and exit with 120.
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
    """Guards both streams. A write error ends the command on stdout, and is ignored on stderr."""
    saved = sys.stdout, sys.stderr
    with open(os.devnull, "w") as nowhere:
        sys.stdout = cast(TextIO, _Guarded(sys.stdout or nowhere, is_needed=True))
        sys.stderr = cast(TextIO, _Guarded(sys.stderr or nowhere, is_needed=False))
        try:
            yield
        finally:
            sys.stdout, sys.stderr = saved
