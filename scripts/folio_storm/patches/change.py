# SPDX-License-Identifier: GPL-2.0
"""What the user asks us to judge: a tree, what is applied to it, and what it is compared with."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from .. import cache
from ..errors import UsageError
from ..paths import PATCHES
from ..setup import packages, source
from ..target import PATCHED, Target
from . import bases, git, patching, series, trees
from .patching import MismatchError, Patch, Patcher
from .series import Selection
from .trees import Commit, Directory, File, Files, Tree, Unpacked


@dataclass(frozen=True)
class Change:
    # Lines to print: the tree, each patch in order, and what was left out.
    description: tuple[str, ...]
    tree: Tree
    # How what is judged differs from `tree`: by uncommitted changes, then by `patches`.
    edits: Files
    patches: tuple[Patch, ...]
    baseline: Tree
    # How the baseline differs from that tree.
    under: Files = field(default_factory=dict)
    # How the baseline differs from that tree once it has our own series, if --kernel asks for that.
    ours: Files = field(default_factory=dict)
    # The files that our own patches were the last to edit, as they were before.
    beneath: Files = field(default_factory=dict)

    @cached_property
    def theirs(self) -> "Change":
        """The same tree, against a baseline that has all but the user's own changes."""
        return replace(self, under=self.ours) if self.ours else self

    @cached_property
    def before(self) -> "Change":
        """The baseline, as a tree to judge."""
        return Change((), self.baseline, self.under, (), self.baseline)

    @cached_property
    def files(self) -> Mapping[str, tuple[File | None, File | None]]:
        """Each file that differs, as the baseline and as the patched tree have it."""
        names = {*self.edits, *self.under}
        if self.baseline is not self.tree:
            names |= self.tree.differences(self.baseline.stamps)
        old = dict(trees.edited(self.baseline, self.under, names))
        new = dict(trees.edited(self.tree, self.edits, names))
        return {name: (old[name], new[name]) for name in sorted(names) if old[name] != new[name]}

    @cached_property
    def identity(self) -> str:
        """Changes whenever a file of the patched tree does."""
        return cache.digest(self.tree.identity, sorted(self.edits.items()))

    @cached_property
    def diff(self) -> bytes:
        """One diff, for -p1, from the baseline to the patched tree."""
        with tempfile.TemporaryDirectory(prefix="folio-storm-") as name:
            scratch = Path(name)
            for position, side in enumerate("ab"):
                (scratch / side).mkdir()
                trees.store(scratch / side, ((k, v[position]) for k, v in self.files.items()))
            options = "--no-index --no-prefix --no-renames --binary".split()
            done = git.tool(scratch, "diff", *options, "a", "b")
            # Its status is 1 when there are differences.
            return (
                done.stdout if done.returncode == 1 and done.stdout else git.output(done, scratch)
            )

    def text(self, name: str) -> str:
        """Empty if the patched tree has no such file."""
        [(_, file)] = trees.edited(self.tree, self.edits, [name])
        return file.data.decode(errors="replace") if file else ""

    def plus(self, *patches: Patch) -> "Change | None":
        """With more patches of our own, if they all apply."""
        with patching.patcher(self.tree, self.edits) as patcher:
            try:
                for patch in patches:
                    patcher.apply(patch)
            except UsageError:
                return None
        names = [name for name, file in patcher.edits.items() - self.edits.items()]
        beneath = {**dict(trees.edited(self.tree, self.edits, names)), **self.beneath}
        patches = (*self.patches, *patches)
        return replace(self, edits=patcher.edits, patches=patches, beneath=beneath)

    def noting(self, line: str) -> "Change":
        return replace(self, description=(*self.description, line))


def _is_in_git(path: Path) -> bool:
    if not (path / ".git").exists():
        return False
    # Status 1 is for a repository that has no commit, or not this tree in it.
    found = git.ask(path, "rev-parse", "--quiet", "--verify", "HEAD:Makefile")
    return found.returncode != 1 and bool(git.output(found, path, UsageError))


def _ends(path: Path, target: Target) -> tuple[Commit, Commit]:
    """The baseline and the commit to judge."""
    if not target.range:
        head = Commit(path, "HEAD")
        return Commit(path, target.baseline) if target.baseline else head, head
    start, end = (
        Commit(path, name or "HEAD") for name in target.range.replace("...", "..").split("..")
    )
    # A..B is the commits that B has and A has not, wherever A has gone since.
    fork = git.ask(path, "merge-base", start.name, end.name).stdout.decode().strip()
    if not fork:
        raise UsageError(f"the ends of {target.range} have no history in common: use --baseline")
    if fork == end.name != start.name:
        raise UsageError(f"there is no commit in {target.range}: are its ends the wrong way round?")
    return Commit(path, fork), end


def _repository(path: Path, target: Target) -> Change:
    baseline, tree = _ends(path, target)
    [(_, makefile)] = tree.read(["Makefile"])
    version = makefile and source.version_in(makefile.data.decode(errors="replace"))
    lines = [f"Linux {version or source.version(path)} in {path}, at {tree.describe()}"]
    if baseline.name == tree.name:
        baseline = tree
    else:
        lines.append(f"against {baseline.describe()}")
    edits: Files = {}
    if not target.committed and tree.name == Commit(path, "HEAD").name:
        edits = tree.uncommitted()
    if edits:
        names = sorted(edits)
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        lines.append(f"with uncommitted changes to {', '.join(names[:5])}{more}")
    return Change(tuple(lines), tree, edits, (), baseline)


def _unpatched(target: Target) -> Change:
    tree: Tree
    if target.source and target.source.is_dir():
        path = target.source.resolve()
        source.version(path)
        if _is_in_git(path):
            return _repository(path, target)
        kind = Unpacked if path.parent == cache.directory("src") else Directory
        tree, where = kind(path), f"in {path}"
    elif target.source:
        tree, where = Unpacked(source.tarball(target.source)), f"from {target.source}"
    else:
        tree, where = (
            Unpacked(source.debian(target.series, target.exact_series)),
            "from Debian (stock)",
        )
    if target.range or target.baseline:
        raise UsageError("--range and --baseline need a git tree: name one with --source")
    return Change((f"Linux {source.version(tree.path)} {where}",), tree, {}, (), tree)


def _select(target: Target) -> Selection:
    return series.select(target.patches, target.incomplete, target.skip, target.pick)


def at_base(target: Target, chosen: Selection | None = None) -> Target:
    """On the patches' base-commit, if the git tree has that and the user has named no revision."""
    if target.range or target.baseline or not (target.patches and target.source):
        return target
    packages.require("git")
    if not _is_in_git(target.source):
        return target
    name = bases.commit(target.source, chosen or _select(target))
    return replace(target, range=f"{name}..{name}", committed=True) if name else target


def baseline(target: Target) -> Target | None:
    """For the baseline of a git tree that differs from it, before any --patch."""
    if not (target.source and target.source.is_dir()):
        return None
    packages.require("git")
    found = _unpatched(target)
    if not isinstance(found.baseline, Commit) or (found.baseline is found.tree and not found.edits):
        return None
    name = found.baseline.name
    return replace(target, range=f"{name}..{name}", baseline=None, committed=True)


def from_fork_point(target: Target) -> Target:
    """On a branch with an upstream, with the commit where the two parted as the baseline."""
    target = at_base(target)
    if target.range or target.baseline or not (target.source and target.source.is_dir()):
        return target
    packages.require("git")
    if not _is_in_git(target.source):
        return target
    fork = git.ask(target.source, "merge-base", "HEAD", "@{upstream}").stdout.decode().strip()
    return replace(target, baseline=fork or None)


def _our_series(change: Change) -> list[Patch]:
    """Ask the tree, not the patch: one that is needed and does not apply must be an error."""
    read_only = "PAGE_KERNEL_RO" in change.text("mm/hugetlb_vmemmap.c")
    return patching.shipped(PATCHES) + (patching.shipped(PATCHES / "hvo") if read_only else [])


def _is_elsewhere(tree: Tree, edits: Files, chosen: Selection) -> bool:
    """Whether `tree` is the series' base, and not what the user has checked out."""
    if edits or not isinstance(tree, Commit) or tree.name != bases.commit(tree.path, chosen):
        return False
    return tree.name != Commit(tree.path, "HEAD").name or bool(tree.uncommitted())


def _prerequisites(tree: Tree, chosen: Selection, incomplete: bool) -> Iterator[str]:
    """A line for each that is missing, if the user has said that some may be."""
    missing = bases.unmet(chosen)
    if missing and isinstance(tree, Commit):
        missing = bases.unmet(chosen, bases.in_history(tree.path, tree.name))
    if missing and not incomplete:
        more = f" and {len(missing) - 1} more" if missing[1:] else ""
        raise UsageError(
            f"the series needs other patches (prerequisite-patch-id {missing[0][:12]}{more}): "
            "give them before it, or give --incomplete if the tree has them or you can do without"
        )
    yield from (f"without its prerequisite {it[:12]}, unless the tree has that" for it in missing)


def _apply(patcher: Patcher, patches: Sequence[Patch]) -> Iterator[tuple[Patch | None, str]]:
    """Each patch that was applied, or None for one that the tree has, with a line to print."""
    done = 0
    while done < len(patches):
        patch = patches[done]
        try:
            how = ", by a three-way merge" if patcher.apply(patch) else ""
        except MismatchError:
            # A part that the tree has may be hidden under later parts, which it has too.
            runs = (patches[done:end] for end in range(done + 1, len(patches) + 1))
            if not patch.number or not (present := next(filter(patcher.has, runs), None)):
                raise
            yield from ((None, f"passed over {it.name}, which the tree has") for it in present)
            done += len(present)
        else:
            yield patch, f"applied {patch.name}{how}"
            done += 1


def resolve(target: Target) -> Change:
    """Reads and tries the patches, and fetches the tree if need be. Builds nothing."""
    if target.kdir or target.machine == "host":
        raise UsageError("this needs a kernel's source, and not one that is built: use --source")
    packages.require("git", "patch")
    chosen = _select(target)
    change = _unpatched(at_base(target, chosen))
    lines = list(change.description)
    if _is_elsewhere(tree := change.tree, change.edits, chosen):
        lines.append("which the series names as its base; --baseline HEAD takes your own tree")
    lines += _prerequisites(tree, chosen, target.incomplete)
    ours = _our_series(change) if target.kernel in PATCHED else []
    if ours and (under := change.before.plus(*ours)):
        change = replace(change, ours=under.edits)
    with patching.patcher(tree, change.edits) as patcher:
        outcomes = list(_apply(patcher, [*ours, *chosen.patches]))
    patches = tuple(patch for patch, _ in outcomes if patch)
    # There would be nothing to judge, and that would pass.
    if chosen.patches and len(patches) == len(ours):
        raise UsageError(
            "the tree has every patch already: name an older one with --source, or in a git tree "
            "give the commits with --range"
        )
    lines += (line for _, line in outcomes)
    lines += (f"left out {line}" for line in chosen.left_out)
    names = [name for name, _ in patcher.edits.items() & change.ours.items()]
    change = replace(change, beneath=dict(trees.edited(change.baseline, change.under, names)))
    return replace(change, description=tuple(lines), edits=patcher.edits, patches=patches)
