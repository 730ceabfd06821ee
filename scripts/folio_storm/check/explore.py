# SPDX-License-Identifier: GPL-2.0
"""The first judge, which runs the tree's own C through every interleaving of every scenario."""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

from .. import results
from ..build import preflight
from ..errors import CompileError, SetupError
from ..races import cures, explorer, findings
from ..races.explorer import Exploration, Remark, Run, Violation
from ..races.files import Race
from ..userspace.changes import Comparison, Key, Variant
from ..userspace.objects import Request
from ..verdict import Verdict
from . import scenarios
from .case import Case, Report
from .scenarios import SCENARIOS

__all__ = ["KINDS", "SCENARIOS", "judge"]

# The kinds, most informative first. A broken count also differs from mainline, so
# differs_from_mainline ranks low.
RANKED = (
    *("crash", "hang", "use_after_free", "double_free", "wrong_destructor", "get_on_frozen"),
    *("freeze_while_shared", "lost_reference", "leak", "stale_payload", "assertion"),
    *("differs_from_mainline", "write_to_readonly", "gettable_dead_page"),
)
# The names that --allow accepts.
KINDS = (*RANKED, *explorer.DIFFERENCES, *explorer.ORDERINGS)
# The largest number of static keys that one race can flip.
MOST_KEYS = 4


def _results(run: Run) -> Iterator[Exploration]:
    for result in run.results:
        if isinstance(result, str):
            raise SetupError(f"the explorer refused a scenario: {result}")
        yield result


def _shown(run: Run) -> set[tuple[str, str]]:
    """Returns a pair of a scenario and a kind for each violation that `run` found."""
    ran = (it for it in run.results if not isinstance(it, str))
    return {(it["file"], found["kind"]) for it in ran for found in it["violations"]["list"]}


@dataclass
class Trials:
    """The explorations under one kernel config."""

    case: Case
    variant: Variant
    # The runs of the patched tree and of the baseline that count as having exercised code.
    patched: list[Run] = field(default_factory=list)
    baseline: list[Run] = field(default_factory=list)
    # The results that decide the verdict, each with what was special about its run.
    reported: list[tuple[Exploration, str | None]] = field(default_factory=list)
    notes: list[Remark] = field(default_factory=list)
    races: list[Race] = field(default_factory=scenarios.usual)
    # The patch's new helpers, which are compiled into its object once they are known.
    helpers: Sequence[str] = ()

    def _explore(
        self, races: Sequence[Race], baseline: bool = False, flipped: Sequence[str] = ()
    ) -> Run:
        change = self.case.change
        if baseline:
            # The baseline may include one of this project's own series. Pass that series as the
            # edits, so that its boot code is run.
            change = replace(change.before, edits=change.theirs.under)
        request = replace(
            Request.of(self.case.target, change),
            settings=self.variant.settings,
            required={},
            flipped=tuple(flipped),
            helpers=() if baseline else tuple(self.helpers),
        )
        return explorer.explore_tree(request, races)

    def _report(self, run: Run, how: str | None = None) -> None:
        self.patched.append(run)
        self.reported += ((it, how) for it in _results(run))

    def _note(self, text: str) -> None:
        self.notes.append(Remark(detail=text, site=None))

    def _count_if_clean(self, run: Run, how: str) -> None:
        """Counts the code that `run` covered, if it found no violation.

        A violation is only a note here, because the patched kernel may never be in the state that
        `run` set up.
        """
        if kinds := [kind for _, kind in _shown(run)]:
            self._note(f"{how}, a scenario shows {min(kinds, key=RANKED.index)}")
        elif all(it["complete"] for it in _results(run)):
            self.patched.append(run)

    def explore(self) -> None:
        run = self._explore(self.races)
        # Drop each scenario for recent kernels that the baseline fails too.
        recent = list(filter(scenarios.is_recent, self.races))
        if {it.name for it in recent} & {file for file, _ in _shown(run)}:
            too_recent = {file for file, _ in _shown(self._explore(recent, baseline=True))}
            self.races = [it for it in self.races if it.name not in too_recent]
            run = self._explore(self.races)
        self._report(run)

    def explore_baseline(self) -> None:
        self.baseline = [self._explore(self.races, baseline=True)]

    def _flip_keys(self, keys: Sequence[str]) -> None:
        """Explores with each key flipped. A violation counts unless the baseline shows it too."""
        for key in keys:
            races, how = scenarios.flipping(self.races, [key]), f"with the key {key} flipped"
            run = self._explore(races)
            if _shown(run) and _shown(run) <= _shown(self._explore(races, baseline=True)):
                self._count_if_clean(run, f"{how}, on the baseline too")
            else:
                self._report(run, how)
        if 1 < len(keys) <= MOST_KEYS:
            run = self._explore(scenarios.flipping(self.races, keys))
            self._count_if_clean(run, f"with the keys {' and '.join(keys)} all flipped")

    def _call_helpers(self, helpers: Sequence[str]) -> None:
        """Finds the mm function that each new helper acts like, and explores it in that place."""
        self.helpers = helpers
        try:
            # The coverage marks of all runs must come from the same object, so repeat this run.
            self.patched[0] = self._explore(self.races)
        except CompileError:
            # This config does not declare every helper, so they all stay unexplored.
            self.helpers = ()
        for helper in self.helpers:
            tests = scenarios.likeness(helper)
            tried = _results(self._explore(list(tests.values())))
            alike = (like for like, it in zip(tests, tried, strict=True) if scenarios.is_alike(it))
            if like := next(alike, None):
                run = self._explore(scenarios.with_helper(self.races, helper, like))
                # The explorer refuses the scenarios that have no call for the helper to replace.
                ran = [it for it in run.results if not isinstance(it, str)]
                self._report(replace(run, results=ran), f"with {helper}() in place of {like}()")
                self._note(f"{helper}() is new, and was explored in place of {like}()")

    def reach_remaining_code(self, comparison: Comparison, number: int) -> None:
        """Tries to reach the changed code that the usual scenarios missed, in variant `number`."""
        changed = [it for it in comparison.changed if number in it.variants]
        left = [it for it in changed if it.unexplored and it.related]
        if not left or not (built := self.patched[0].object):
            return
        # A function that the scenarios already reach is part of another call, so it is not tried as
        # a helper in its own right.
        linked = {it.function for it in built.sites if it}
        offered = (it.name for it in left if scenarios.is_offered(it, self.variant.trees[1]))
        if helpers := [it for it in offered if it not in linked]:
            self._call_helpers(helpers)
        keys = sorted({key for it in changed for key in built.keys.get(it.name, ())})
        self._flip_keys(keys)
        if names := [it for where, it in comparison.switches if where == number and it not in keys]:
            how = f"with {' and '.join(names)} inverted"
            self._count_if_clean(self._explore(self.races, flipped=names), how)
        for name in (it.name for it in left):
            if races := scenarios.optional(name):
                self._count_if_clean(
                    self._explore(races), f"when {name}() is given other arguments"
                )


def _compare(case: Case, trials: dict[int, Trials]) -> Comparison:
    marks = {
        (number, side): [{"program": it.object.program, "ran": it.ran} for it in runs if it.object]
        for number, its in trials.items()
        for side, runs in enumerate((its.baseline, its.patched))
    }
    return case.trees.compare(marks)


def _compare_with_baselines(case: Case, trials: dict[int, Trials]) -> Comparison:
    """Compares the trees, and first explores a baseline if the removed code has to be covered."""
    comparison = _compare(case, trials)
    for number in comparison.baselines:
        trials[number].explore_baseline()
    return _compare(case, trials) if comparison.baselines else comparison


def _run(case: Case) -> tuple[list[Trials], Comparison]:
    base = case.trees.variants[0]
    trials = {0: Trials(case, base)}
    with ThreadPoolExecutor(1) as pool:
        compiled = pool.submit(case.trees.compile)
        trials[0].explore()
        preflight.left_behind(base.trees[1], case.change.theirs)
        compiled.result()
    built = trials[0].patched[0].object
    for number, variant in enumerate(case.trees.variants):
        # The configs that turn everything on are only analyzed. Their code cannot run outside a
        # kernel.
        runnable = variant.settings.rest == base.settings.rest
        if number and runnable and built and not built.inputs.isdisjoint(variant.seen[1]):
            trials[number] = Trials(case, variant)
            trials[number].explore()
    comparison = _compare_with_baselines(case, trials)
    for number, its in trials.items():
        its.reach_remaining_code(comparison, number)
    if any(len(it.patched) > 1 for it in trials.values()):
        comparison = _compare_with_baselines(case, trials)
    return list(trials.values()), comparison


def _distinct(remarks: Sequence[Remark]) -> list[Remark]:
    """Returns one remark for each text, preferring a remark that has a source line."""
    first: dict[str, Remark] = {}
    for remark in sorted(remarks, key=lambda it: not it["site"]):
        first.setdefault(remark["detail"], remark)
    return list(first.values())


def _violations(
    reported: Sequence[tuple[Exploration, str | None]], allow: Collection[str]
) -> list[Violation]:
    def rank(it: Violation) -> tuple[bool, int, int, int]:
        return it["consequence"], RANKED.index(it["kind"]), len(it["trace"]), len(it["race"])

    found = (
        cast(
            Violation,
            {
                **it,
                "scenario": Path(result["file"]).stem,
                "condition": how,
                "cure": cures.cure(explorer.label(it)),
                "allowed": it["kind"] in allow or it["case"] in allow,
            },
        )
        for result, how in reported
        for it in result["violations"]["list"]
    )
    return findings.explain(sorted(found, key=rank))


def judge(case: Case, _earlier: Sequence[Report]) -> Report:
    trials, comparison = _run(case)
    reported = [it for its in trials for it in its.reported]
    explored = [result for result, _ in reported]
    if found := _violations(reported, case.allow):
        with results.keeping("the races"):
            found = findings.saved(found, case.folder())
    notes = [it for its in trials for it in its.notes]
    notes += _distinct([it for result in explored for it in result["notes"]])
    doubts = _distinct([it for result in explored for it in result["doubts"]])
    orders, complete = sum(it["orders"] for it in explored), all(it["complete"] for it in explored)
    names = [Path(it["file"]).stem for it in explored]

    functions: dict[Key, str | None] = {it.key: it.unexplored for it in comparison.changed}
    if not complete:
        functions = {key: it or "the search was not exhaustive" for key, it in functions.items()}
    about = {Path(it["file"]).stem: scenarios.about(it["file"]) for it in explored}
    lines = list(findings.body(found, notes, doubts, about))
    lines.append(f"Explored {len(explored)} scenarios in {findings.extent(orders, complete)}.")
    failed = any(not it["allowed"] for it in found)
    before, after = (it.config for it in case.trees.variants[0].trees)
    return Report(
        text="\n".join(lines),
        violations=found,
        kinds=findings.kinds(Verdict.of(failed=failed, doubted=False), found),
        doubts=doubts,
        notes=notes,
        changed=comparison.changed,
        functions=functions,
        fields={
            "scenarios": [
                {"name": name}
                | {key: result[key] for key in ("verdict", "orders", "states", "complete")}
                for name, result in zip(names, explored, strict=True)
            ],
            "orders": orders,
            "complete": complete,
            "options": {name: value for name, value in after.items() if name not in before},
        },
    )
