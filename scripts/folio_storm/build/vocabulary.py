# SPDX-License-Identifier: GPL-2.0
"""The keys of a storm and the names that they take, for --help and for catching typing errors.

Both are needed before a module has been built. So vocabulary.txt is a copy of the module's debugfs
file `vocabulary`, and tests/guest/test_vocabulary.py fails if the copy is out of date.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache as memoize
from pathlib import Path

from ..errors import UsageError, nearest, unknown

LISTING = Path(__file__).with_suffix(".txt")
# The characters that separate a storm's keys. rust/text/mod.rs has the same list.
SPACE = "[ \t\n\r\v\f\xa0\ufeff\u200b\u202f]"


@dataclass(frozen=True)
class Key:
    help: str
    # The names that the key takes, each with its description or "". Empty for other kinds of value.
    choices: dict[str, str]


@memoize
def keys() -> dict[str, Key]:
    """Returns every key by its name, in the sequence in which the module lists them."""
    found: dict[str, Key] = {}
    for line in LISTING.read_text("utf-8").splitlines():
        subject, _, meaning = line.partition(" ")
        key, _, choice = subject.partition("=")
        if choice:
            found[key].choices[choice] = meaning
        else:
            found[key] = Key(meaning, {})
    return found


def _folded(word: str) -> str:
    return word.lower().replace("-", "_")


def check_values(key: str, values: Iterable[str]) -> None:
    """Raises UsageError if `key` takes names, and one of `values` is not among them."""
    choices = keys()[key].choices
    for value in values:
        if choices and _folded(value) not in choices:
            raise unknown(key, value, choices)


def check(line: str) -> None:
    """Raises UsageError for an unknown key or name in `line`. The module checks all the rest."""
    line = re.sub(f"{SPACE}*={SPACE}*", "=", re.sub("#.*", "", line))
    for word in filter(None, re.split(SPACE, line)):
        key, _, value = word.partition("=")
        if _folded(key) not in keys():
            pairs = [f"{name}={key}" for name, it in keys().items() if _folded(key) in it.choices]
            hint = f" Did you mean '{pairs[0]}'?" if pairs else nearest(key, keys())
            raise UsageError(f"there is no key '{key}': 'folio-storm run --help' lists them.{hint}")
        if not value or "=" in value:
            raise UsageError(f"'{key}': expected key=value")
        check_values(_folded(key), [value])
