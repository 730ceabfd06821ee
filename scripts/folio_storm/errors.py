# SPDX-License-Identifier: GPL-2.0
"""Exit statuses, and the errors that end a command with one."""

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
    """Something to tell the user without a traceback."""

    status = Exit.FAIL


class UsageError(Error):
    status = Exit.USAGE


class SetupError(Error):
    """A tool, a download, a build or a boot failed: nothing was learnt about the module."""

    status = Exit.ENVIRONMENT


class BootError(SetupError):
    """A guest did not come up, and left no splat to say whether its kernel is to blame."""


class CompileError(SetupError):
    """The user's code, or ours against it, does not compile. It quotes the compiler."""


class RefusedError(UsageError):
    """The module refused a write. The message is its `error` file."""

    def __init__(self, errno: int, message: str) -> None:
        super().__init__(message)
        self.errno = errno


class GuestError(Error):
    """The guest died or stopped answering."""


class HangError(GuestError):
    """The guest is there, and does not answer."""


class SplatError(Error):
    """The kernel complained on its console."""


def nearest(word: str, choices: Collection[str]) -> str:
    """A question to append to a refusal, if one of `choices` is close."""
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def unknown(what: str, word: str, choices: Collection[str]) -> UsageError:
    listed = ", ".join(choices)
    return UsageError(f"there is no {what} '{word}': choose from {listed}.{nearest(word, choices)}")
