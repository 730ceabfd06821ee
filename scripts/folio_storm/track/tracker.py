# SPDX-License-Identifier: GPL-2.0
"""Controls the tracker of one guest through its debugfs files."""

import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..errors import RefusedError
from ..guest import Guest, words

# With log_json=1 the module logs each finding in pieces, which all start with the same letter.
PIECE = re.compile(r"\] folio_storm: json (\w) (.*)")


@dataclass(frozen=True)
class Disturbance:
    """How to provoke races and error paths while a load runs. By default nothing is disturbed."""

    spurious_every: int = 0
    # Take a spurious reference at each access of the changed functions, in turn.
    marked: bool = False
    # The longest delay in the changed functions.
    delay_us: int = 0
    # Another process truncates, reclaims and reuses the load's folios.
    rival: bool = False
    faults: bool = False

    def __bool__(self) -> bool:
        return self != Disturbance()

    @property
    def flags(self) -> list[str]:
        """The options of `folio-storm track` that ask for this disturbance."""
        given = {
            f"--spurious-every {self.spurious_every}": self.spurious_every,
            "--each-access": self.marked,
            f"--delay-us {self.delay_us}": self.delay_us,
            "--rival": self.rival,
            "--faults": self.faults,
        }
        return " ".join(flag for flag, is_set in given.items() if is_set).split()


def _write(guest: Guest, request: str, timeout: float) -> None:
    try:
        guest.write("track", f"{request}\n", timeout)
    except OSError as error:
        why = guest.read("error").strip() or str(error.strerror)
        raise RefusedError(error.errno or 0, why) from None


def turn_on(guest: Guest, disturbance: Disturbance, seed: int, timeout: float) -> None:
    """Turns the tracker on. If it is on already, it keeps its records and changes its settings."""
    keys = words(
        spurious_every=disturbance.spurious_every,
        marked=disturbance.marked,
        delay_us=disturbance.delay_us,
        seed=seed,
        log_json=True,
    )
    _write(guest, f"on {keys}", timeout)


def turn_off(guest: Guest, timeout: float) -> None:
    _write(guest, "off", timeout)


def result(guest: Guest) -> Any:
    return json.loads(guest.read("track"))


def scan(guest: Guest, timeout: float) -> Any:
    """Looks for leaks, and returns the tracker's result so far."""
    _write(guest, "scan", timeout)
    return result(guest)


def marks(found: Any) -> Counter[int]:
    return Counter(dict(found["marks"]))


def call_sites(guest: Guest) -> list[str]:
    return guest.read("call_sites").splitlines()


def logged(console: str) -> list[Any]:
    """Recovers the findings from the console of a guest that has died."""
    texts: dict[str, str] = {}
    for letter, piece in PIECE.findall(console):
        texts[letter] = texts.get(letter, "") + piece
    found = []
    for text in texts.values():
        # The kernel may have died in the middle of a finding.
        with suppress(json.JSONDecodeError):
            found.append(json.JSONDecoder().raw_decode(text)[0])
    return found
