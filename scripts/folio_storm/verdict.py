# SPDX-License-Identifier: GPL-2.0
"""Verdicts, and the rule by which several verdicts combine."""

from collections.abc import Iterable
from enum import StrEnum

from .errors import Exit


class Verdict(StrEnum):
    """The outcome of a command, from worst to best."""

    FAIL = "fail"
    INCONCLUSIVE = "inconclusive"
    PASS = "pass"

    @classmethod
    def of(cls, *, failed: bool, doubted: bool) -> "Verdict":
        return cls.worst(
            [cls.FAIL if failed else cls.PASS, cls.INCONCLUSIVE if doubted else cls.PASS]
        )

    @classmethod
    def worst(cls, verdicts: Iterable["Verdict"]) -> "Verdict":
        return min(verdicts, key=list(cls).index, default=cls.PASS)

    @property
    def status(self) -> Exit:
        return Exit[self.name]
