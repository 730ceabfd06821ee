# SPDX-License-Identifier: GPL-2.0
"""The exit statuses, and the errors that end a command with each of them."""

import difflib
from collections.abc import Collection
from enum import IntEnum


class Exit(IntEnum):
    PASS = 0
    FAIL = 1
    USAGE = 2
    ENVIRONMENT = 3
    INCONCLUSIVE = 4


class Error(Exception):
    """An error that is reported to the user without a traceback."""

    status = Exit.FAIL


class UsageError(Error):
    status = Exit.USAGE


class SetupError(Error):
    """A tool, a download, a build or a boot failed, so nothing was judged."""

    status = Exit.ENVIRONMENT


class BootError(SetupError):
    """A guest did not boot, and printed no kernel warning that would show the kernel at fault."""


class CompileError(SetupError):
    """The user's code, or the project's code against it, does not compile.

    The message is a one-line heading, followed by the compiler's output.
    """


class RefusedError(UsageError):
    """The module rejected a write. The message is the content of its `error` file."""

    def __init__(self, errno: int, message: str) -> None:
        super().__init__(message)
        self.errno = errno


class GuestError(Error):
    """The guest died or stopped answering."""


class HangError(GuestError):
    """The guest is still running, but does not answer."""


class SplatError(Error):
    """The kernel printed a warning, a BUG, an oops or a stall report on its console."""


def nearest(word: str, choices: Collection[str]) -> str:
    """Returns " Did you mean ...?" if one of `choices` is close to `word`, and otherwise ""."""
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def unknown(what: str, word: str, choices: Collection[str]) -> UsageError:
    listed = ", ".join(choices)
    return UsageError(f"there is no {what} '{word}': choose from {listed}.{nearest(word, choices)}")
