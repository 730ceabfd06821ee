# SPDX-License-Identifier: GPL-2.0
"""Works out what the user wants judged: a tree, the patches on it, and its baseline."""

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
    """A patched tree, and the baseline that it is compared with.

    Neither is written to disk. Each is an unmodified `Tree` and the files that differ from it.
    """

    # The lines that tell the user which tree and patches were used, and what was left out.
    description: tuple[str, ...]
    tree: Tree
    # The files that differ from `tree`, through uncommitted changes and then through `patches`.
    edits: Files
    patches: tuple[Patch, ...]
    baseline: Tree
    # The files in which the baseline differs from the tree `baseline`.
    under: Files = field(default_factory=dict)
    # What `under` would be if the baseline also had the project's series. It is empty unless
    # --kernel selects that series.
    with_project_series: Files = field(default_factory=dict)
    # The earlier contents of each file whose last edit came from one of the project's patches.
    before_project_patches: Files = field(default_factory=dict)

    @cached_property
    def theirs(self) -> "Change":
        """Only the user's part of this change: the project's series moves into the baseline."""
        return replace(self, under=self.with_project_series) if self.with_project_series else self

    @cached_property
    def before(self) -> "Change":
        """The baseline, as a change of its own that can be judged."""
        return Change((), self.baseline, self.under, (), self.baseline)

    @cached_property
    def files(self) -> Mapping[str, tuple[File | None, File | None]]:
        """The old and the new contents of each file that the change modifies."""
        names = {*self.edits, *self.under}
        if self.baseline is not self.tree:
            names |= self.tree.differences(self.baseline.stamps)
        old = dict(trees.edited(self.baseline, self.under, names))
        new = dict(trees.edited(self.tree, self.edits, names))
        return {name: (old[name], new[name]) for name in sorted(names) if old[name] != new[name]}

    @cached_property
    def identity(self) -> str:
        """A digest that changes whenever a file of the patched tree changes."""
        return cache.digest(self.tree.identity, sorted(self.edits.items()))

    @cached_property
    def diff(self) -> bytes:
        """A single diff from the baseline to the patched tree, which applies with -p1."""
        with tempfile.TemporaryDirectory(prefix="folio-storm-") as name:
            scratch = Path(name)
            for position, side in enumerate("ab"):
                (scratch / side).mkdir()
                trees.store(scratch / side, ((k, v[position]) for k, v in self.files.items()))
            options = "--no-index --no-prefix --no-renames --binary".split()
            done = git.tool(scratch, "diff", *options, "a", "b")
            # `git diff --no-index` exits with 1 when it finds differences.
            return (
                done.stdout if done.returncode == 1 and done.stdout else git.output(done, scratch)
            )

    def text(self, name: str) -> str:
        """Returns the text of a file of the patched tree, or "" if there is no such file."""
        [(_, file)] = trees.edited(self.tree, self.edits, [name])
        return file.data.decode(errors="replace") if file else ""

    def plus(self, *patches: Patch) -> "Change | None":
        """Returns this change with more of the project's patches, or None if one does not apply."""
        with patching.patcher(self.tree, self.edits) as patcher:
            try:
                for patch in patches:
                    patcher.apply(patch)
            except UsageError:
                return None
        names = [name for name, file in patcher.edits.items() - self.edits.items()]
        earlier = {
            **dict(trees.edited(self.tree, self.edits, names)),
            **self.before_project_patches,
        }
        patches = (*self.patches, *patches)
        return replace(self, edits=patcher.edits, patches=patches, before_project_patches=earlier)

    def with_note(self, line: str) -> "Change":
        """Returns this change with `line` added to its description."""
        return replace(self, description=(*self.description, line))


def _is_in_git(path: Path) -> bool:
    if not (path / ".git").exists():
        return False
    # git exits with 1 if the repository has no commit, or if HEAD does not contain this tree.
    found = git.ask(path, "rev-parse", "--quiet", "--verify", "HEAD:Makefile")
    return found.returncode != 1 and bool(git.output(found, path, UsageError))


def _baseline_and_tip(path: Path, target: Target) -> tuple[Commit, Commit]:
    """Returns the baseline commit and the commit to judge."""
    if not target.range:
        head = Commit(path, "HEAD")
        return Commit(path, target.baseline) if target.baseline else head, head
    start, end = (
        Commit(path, name or "HEAD") for name in target.range.replace("...", "..").split("..")
    )
    # A..B means the commits that B has and A lacks, so the baseline is their merge base.
    fork = git.ask(path, "merge-base", start.name, end.name).stdout.decode().strip()
    if not fork:
        raise UsageError(
            f"the two ends of {target.range} have no common ancestor. "
            "Name the revision to compare with by using --baseline instead"
        )
    if fork == end.name != start.name:
        raise UsageError(
            f"the range {target.range} contains no commit. Are its ends the wrong way round?"
        )
    return Commit(path, fork), end


def _repository(path: Path, target: Target) -> Change:
    baseline, tree = _baseline_and_tip(path, target)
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
    """Returns the tree and the baseline that `target` names, before any patch is applied."""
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
        raise UsageError(
            "--range and --baseline need a git tree, and this source is not in git. "
            "Name a git tree with --source"
        )
    return Change((f"Linux {source.version(tree.path)} {where}",), tree, {}, (), tree)


def _select(target: Target) -> Selection:
    return series.select(target.patches, target.incomplete, target.skip, target.pick)


def at_base(target: Target, chosen: Selection | None = None) -> Target:
    """Returns `target`, moved to the commit that its patches name as their base.

    The target stays as it is if the user has named a revision, or the git tree lacks that commit.
    """
    if target.range or target.baseline or not (target.patches and target.source):
        return target
    packages.require("git")
    if not _is_in_git(target.source):
        return target
    name = bases.commit(target.source, chosen or _select(target))
    return replace(target, range=f"{name}..{name}", committed=True) if name else target


def baseline(target: Target) -> Target | None:
    """Returns a target for the baseline of the user's git tree.

    Returns None if the source is not in git, or if it is the same as its baseline before any
    --patch is applied.
    """
    if not (target.source and target.source.is_dir()):
        return None
    packages.require("git")
    found = _unpatched(target)
    if not isinstance(found.baseline, Commit) or (found.baseline is found.tree and not found.edits):
        return None
    name = found.baseline.name
    return replace(target, range=f"{name}..{name}", baseline=None, committed=True)


def from_fork_point(target: Target) -> Target:
    """Returns `target` with a default baseline: the merge base of HEAD and its upstream branch."""
    target = at_base(target)
    if target.range or target.baseline or not (target.source and target.source.is_dir()):
        return target
    packages.require("git")
    if not _is_in_git(target.source):
        return target
    fork = git.ask(target.source, "merge-base", "HEAD", "@{upstream}").stdout.decode().strip()
    return replace(target, baseline=fork or None)


def _project_series(change: Change) -> list[Patch]:
    """Returns the project's patches for --kernel locked_bit or handoff.

    The HVO patch is included whenever the tree maps HVO's tail pages read-only. Trying the patch
    would not do, because a patch that is needed and does not apply must be an error.
    """
    read_only = "PAGE_KERNEL_RO" in change.text("mm/hugetlb_vmemmap.c")
    return patching.shipped(PATCHES) + (patching.shipped(PATCHES / "hvo") if read_only else [])


def _uses_base_commit(tree: Tree, edits: Files, chosen: Selection) -> bool:
    """Returns whether `tree` is the series' base-commit and differs from the user's work tree."""
    if edits or not isinstance(tree, Commit) or tree.name != bases.commit(tree.path, chosen):
        return False
    return tree.name != Commit(tree.path, "HEAD").name or bool(tree.uncommitted())


def _prerequisites(tree: Tree, chosen: Selection, incomplete: bool) -> Iterator[str]:
    """Yields a note for each missing prerequisite. Raises UsageError unless `incomplete` is set."""
    missing = bases.unmet(chosen)
    if missing and isinstance(tree, Commit):
        missing = bases.unmet(chosen, bases.in_history(tree.path, tree.name))
    if missing and not incomplete:
        more = f" and {len(missing) - 1} more" if missing[1:] else ""
        raise UsageError(
            "the series depends on patches that were not found (prerequisite-patch-id "
            f"{missing[0][:12]}{more}). Give those patches before the series. "
            "If the tree already has them, or they are not needed, use --incomplete"
        )
    yield from (
        f"did not find the prerequisite patch {it[:12]}, which the tree may lack" for it in missing
    )


def _apply(patcher: Patcher, patches: Sequence[Patch]) -> Iterator[tuple[Patch | None, str]]:
    """Applies the patches, and yields each with a line for the description.

    Yields None in place of a patch that the tree already contains.
    """
    done = 0
    while done < len(patches):
        patch = patches[done]
        try:
            how = ", by a three-way merge" if patcher.apply(patch) else ""
        except MismatchError:
            # The tree may contain this patch and also later patches that rewrite its lines, so look
            # for ever longer runs of patches.
            runs = (patches[done:end] for end in range(done + 1, len(patches) + 1))
            if not patch.number or not (present := next(filter(patcher.has, runs), None)):
                raise
            yield from (
                (None, f"skipped {it.name}, which is already in the tree") for it in present
            )
            done += len(present)
        else:
            yield patch, f"applied {patch.name}{how}"
            done += 1


def resolve(target: Target) -> Change:
    """Fetches the tree if necessary, then reads and applies the patches. Builds nothing."""
    if target.kdir or target.machine == "host":
        raise UsageError(
            "this command needs a kernel source tree, but --kdir and --machine host name a kernel "
            "that is already built. Use --source instead"
        )
    packages.require("git", "patch")
    chosen = _select(target)
    change = _unpatched(at_base(target, chosen))
    lines = list(change.description)
    if _uses_base_commit(tree := change.tree, change.edits, chosen):
        lines.append(
            "that is the series' base-commit; use --baseline HEAD to patch your work tree instead"
        )
    lines += _prerequisites(tree, chosen, target.incomplete)
    project = _project_series(change) if target.kernel in PATCHED else []
    if project and (under := change.before.plus(*project)):
        change = replace(change, with_project_series=under.edits)
    with patching.patcher(tree, change.edits) as patcher:
        outcomes = list(_apply(patcher, [*project, *chosen.patches]))
    patches = tuple(patch for patch, _ in outcomes if patch)
    # A change that is empty would pass, and so would mislead the user.
    if chosen.patches and len(patches) == len(project):
        raise UsageError(
            "the tree already contains every patch, so there is nothing to judge. "
            "Name an older tree with --source or, in a git tree, name the commits with --range"
        )
    lines += (line for _, line in outcomes)
    lines += (f"left out {line}" for line in chosen.left_out)
    names = [name for name, _ in patcher.edits.items() & change.with_project_series.items()]
    earlier = dict(trees.edited(change.baseline, change.under, names))
    change = replace(change, before_project_patches=earlier)
    return replace(change, description=tuple(lines), edits=patcher.edits, patches=patches)
