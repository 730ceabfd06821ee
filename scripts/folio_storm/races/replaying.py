# SPDX-License-Identifier: GPL-2.0
"""Replays a race file in a guest."""

import re

from ..errors import RefusedError, UsageError
from ..guest import Guest
from ..schema import ReplayResult
from .files import Race


def replay(guest: Guest, protocol: str, race: Race) -> ReplayResult:
    """Replays `race`, and numbers its lines as in the user's file, which has no `protocol` line."""
    try:
        result = guest.replay(protocol, race.text)
    except RefusedError as error:
        message = re.sub(r"^line 1: ", "", str(error))
        message = re.sub(r"\bline (\d+)", lambda found: f"line {int(found[1]) - 1}", message)
        raise UsageError(message) from None
    for step in result["trace"]:
        step["line"] = step["line"] and step["line"] - 1
    for violation in result["violations"]["list"]:
        violation["line"] = violation["line"] and violation["line"] - 1
    result["file"] = race.name
    return result
