# SPDX-License-Identifier: GPL-2.0
"""Verdicts, and the one rule by which several add up."""

from collections.abc import Iterable
from enum import StrEnum

from .errors import Exit


class Verdict(StrEnum):
    """The gravest comes first."""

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
