# SPDX-License-Identifier: GPL-2.0
"""The races that a patch is put through, and the extra settings under which they run again."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ..build.headers import Headers
from ..paths import SCRIPTS
from ..races import files
from ..races.explorer import Exploration
from ..races.files import Race
from ..userspace.changes import Changed

SCENARIOS = SCRIPTS / "scenarios"
# Only recent kernels pass these scenarios, so each counts only if the baseline passes it.
RECENT = SCENARIOS / "recent"
# Each of these races is named after an mm function, and tests whether a helper acts like it.
LIKENESS = SCENARIOS / "likeness"
# A helper is taken to act like the first function here whose race it passes. The sequence matters:
# a put that frees also passes as a decrement, and a store also passes as an unfreeze.
LIKENED_TO = """
folio_get_checked folio_ref_try_add folio_try_get folio_ref_inc_return folio_ref_add folio_ref_inc
folio_put_refs folio_put folio_ref_sub_and_test folio_put_testzero folio_ref_sub_return
folio_ref_dec_return folio_ref_sub folio_ref_dec folio_ref_freeze folio_set_count init_page_count
folio_ref_unfreeze folio_ref_count
""".split()
# The headers that declare the helpers which work on a count.
HEADERS = ("include/linux/page_ref.h", "include/linux/mm.h")


def usual() -> list[Race]:
    return files.read([*sorted(SCENARIOS.glob("*.race")), RECENT])


def optional(function: str) -> list[Race]:
    """Returns the scenarios that run only if `function` has changed."""
    return files.read(SCENARIOS.glob(f"{function}.optional"))


def is_recent(race: Race) -> bool:
    return Path(race.name).parent == RECENT


def about(file: str) -> str:
    """Returns a scenario's description, which is its first line."""
    return Path(file).read_text().partition("\n")[0].removeprefix("# ")


def under(races: Sequence[Race], *settings: str) -> list[Race]:
    lines = "".join(f"{it}\n" for it in settings).encode()
    return [Race(it.name, lines + it.text) for it in races]


def flipping(races: Sequence[Race], keys: Sequence[str]) -> list[Race]:
    return under(races, *(f"flip = {it}" for it in keys))


def with_helper(races: Sequence[Race], helper: str, like: str) -> list[Race]:
    return under(races, f"helper = {helper} like {like}")


def is_offered(function: Changed, tree: Headers) -> bool:
    """Returns whether the patch adds `function` to mm's helpers, for any caller to use."""
    if not function.is_function or function.origin or function.name.startswith("__"):
        return False
    if function.file in HEADERS:
        return True
    return any(f" {function.name}(" in tree.text(it) for it in HEADERS)


def likeness(helper: str) -> Mapping[str, Race]:
    """Returns, for each mm function, the race that tests whether `helper` acts like it."""
    # An unfreeze with no assertion behaves just like a store, so only its name tells them apart.
    likes = sorted(LIKENED_TO, key=lambda it: "unfreeze" not in helper or "unfreeze" not in it)
    races = files.read(LIKENESS / f"{it}.race" for it in likes)
    return {like: with_helper([it], helper, like)[0] for like, it in zip(likes, races, strict=True)}


def is_alike(result: Exploration) -> bool:
    """Returns whether the helper passed a race of `likeness()`.

    A get that succeeds on a frozen page still counts as a get, so that the scenarios run it and
    report the bug.
    """
    kinds = {it["kind"] for it in result["violations"]["list"] if not it["consequence"]}
    return result["complete"] and kinds <= {"get_on_frozen"}
