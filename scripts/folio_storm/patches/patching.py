# SPDX-License-Identifier: GPL-2.0
"""Applies patches in a scratch directory that holds only the files that they name."""

import email
import email.policy
import os
import posixpath
import re
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import SetupError, UsageError
from . import diffs, git, locations, mismatch, trees
from .locations import Known, Located
from .trees import Files, Tree


@dataclass(frozen=True)
class Patch:
    name: str
    diff: bytes
    # The commit that the patch declares as its base.
    base: str = ""
    # The prerequisites that the patch declares, as ids from `git patch-id`.
    prerequisites: tuple[str, ...] = ()
    # The patch's number for --skip. The project's own patches have none.
    number: float | None = None


def shipped(folder: Path) -> list[Patch]:
    """Returns the project's patches in `folder`.

    The bytes of each patch, from its first file header on, are part of a kernel's cache key.
    """
    patches = []
    for file in sorted(folder.glob("*.patch")):
        text = file.read_bytes()
        subject = email.message_from_bytes(text, policy=email.policy.default)["Subject"]
        patches.append(Patch(f"folio_storm's {subject}", text[text.index(b"\ndiff --git ") + 1 :]))
    return patches


class MismatchError(UsageError):
    """The patch is well formed, but does not apply to this tree."""


class Patcher:
    """Applies patches to `tree`, and collects the changed files in `edits`.

    A patch that fails does not change `edits`.
    """

    def __init__(self, tree: Tree, edits: Files, scratch: Path) -> None:
        self.edits = dict(edits)
        self._tree, self._scratch = tree, scratch

    def _current(self, names: set[str]) -> Files:
        return dict(trees.edited(self._tree, self.edits, names))

    def _is_folder(self, name: str) -> bool:
        added = (it.startswith(f"{name}/") for it, file in self.edits.items() if file)
        return os.path.isdir(self._tree.path / name) or any(added)

    def _locate(self, patch: Patch) -> list[Located]:
        known = Known(lambda name: bool(self._current({name})[name]), self._is_folder)
        try:
            parts = locations.locate(patch.diff, known)
        except UsageError as error:
            raise UsageError(f"{patch.name} is refused: {error}") from None
        names = {name for it in parts for name in (it.old, it.new)}
        above = {str(parent) for name in names for parent in Path(name).parents[:-1]} - names
        for name in (name for name, file in self._current(above).items() if file):
            raise UsageError(
                f"{patch.name} is refused: {name} is a link or a file, but the patch uses it as a "
                "directory"
            )
        return parts

    def _on_disk(self) -> Files:
        found = {}
        for parent, children, names in os.walk(self._scratch):
            children[:] = set(children) - {".git"}
            for path in (Path(parent, name) for name in names + children):
                if file := trees.load(path):
                    found[str(path.relative_to(self._scratch))] = file
        return found

    def _lay_out(self, files: Files) -> None:
        trees.store(self._scratch, dict.fromkeys(self._on_disk()).items())
        trees.store(self._scratch, files.items())

    def _patch(self, diff: bytes, *more: str) -> subprocess.CompletedProcess[bytes]:
        options = "--batch --forward --fuzz=0 --no-backup-if-mismatch --reject-file=-".split()
        return subprocess.run(
            ["patch", "-p1", *options, *more],
            input=diff,
            cwd=self._scratch,
            env={"PATH": os.environ.get("PATH", os.defpath), "LC_ALL": "C"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def _merge(self, diff: bytes) -> bool:
        """Tries a three-way merge, which needs the diff's original files in the tree's history."""
        git.tool(self._scratch, "init", "--quiet")
        for name in re.findall(rb"(?m)^index ([0-9a-f]{7,})\.\.", diff):
            if (blob := self._tree.blob(name.decode())) is not None:
                git.tool(self._scratch, "hash-object", "-w", "--stdin", stdin=blob)
        git.tool(self._scratch, "read-tree", "--empty")
        git.tool(self._scratch, "add", "--all", "--force")
        return not git.tool(self._scratch, "apply", "--3way", stdin=diff).returncode

    def _refusal(self, patch: Patch, parts: list[Located], before: Files, said: bytes) -> Exception:
        """Returns the error for a patch that does not apply. `said` is the output of patch(1)."""
        self._lay_out(before)
        causes, shown = mismatch.explain(parts, before)
        if not causes:
            # patch(1) also fails on a full disk. In that case this write raises OSError.
            with tempfile.TemporaryFile(dir=self._scratch) as file:
                file.write(patch.diff + b"".join(it.data for it in before.values() if it))
            causes = "; ".join(said.decode(errors="replace").strip().splitlines()[-3:])
        spaced = _text(parts).replace(diffs.NO_BREAK_SPACE, b" ")
        if not self._patch(spaced, "--dry-run", "--ignore-whitespace").returncode:
            advice = (
                "Only white space differs, so a mail client or a paste has probably turned tabs "
                "into spaces. Get the original patch"
            )
        else:
            base = f"commit {patch.base[:12]}" if patch.base else "another base"
            advice = f"If it was made for {base}, name a tree at that base with --source"
            if patch.number and not patch.number % 1:
                advice += f", or leave the patch out with --skip {patch.number:g}"
        return MismatchError(
            "\n".join([f"{patch.name} does not apply: {causes}. {advice}.", *shown])
        )

    def _record_edits(self, patch: Patch, before: Files) -> None:
        after = {**dict.fromkeys(before), **self._on_disk()}
        after = {name: file for name, file in after.items() if file != before.get(name)}
        for name, file in after.items():
            if file and file.mode == trees.LINK and _leads_out(name, os.fsdecode(file.data)):
                raise UsageError(f"{patch.name} is refused: {name} is a link outside the tree")
        self.edits |= after

    def _start(self, patch: Patch) -> tuple[list[Located], Files]:
        parts = self._locate(patch)
        self._lay_out(before := self._current({name for it in parts for name in (it.old, it.new)}))
        return parts, before

    def apply(self, patch: Patch) -> bool:
        """Applies `patch`, and returns whether that needed a three-way merge."""
        parts, before = self._start(patch)
        done = self._patch(diff := _text(parts))
        for repaired in _repairs(diff) if done.returncode else ():
            self._lay_out(before)
            if not (again := self._patch(repaired)).returncode:
                done = again
                break
        if done.returncode < 0:
            raise SetupError(
                f"patch(1) was killed by signal {-done.returncode} while applying {patch.name}"
            )
        if done.returncode:
            self._lay_out(before)
            if not self._merge(diff) or self._on_disk() == {
                name: file for name, file in before.items() if file
            }:
                raise self._refusal(patch, parts, before, done.stdout)
        self._record_edits(patch, before)
        return bool(done.returncode) and b"\nGIT binary patch\n" not in diff

    def has(self, patches: Sequence[Patch]) -> bool:
        """Returns whether the tree contains `patches`, by trying to revert them, last first."""
        saved = dict(self.edits)
        try:
            for patch in reversed(patches):
                parts, before = self._start(patch)
                # A hunk that only removes lines and has no context can be reverted in any tree.
                hunks = (hunk for it in parts if before[it.old] for hunk in it.part.hunks)
                if any(all(line[:1] in b"@-\\" for line in hunk) for hunk in hunks):
                    return False
                if git.tool(self._scratch, "apply", "--reverse", stdin=_text(parts)).returncode:
                    return False
                self._record_edits(patch, before)
        except UsageError:
            return False
        finally:
            self.edits = saved
        return True


def _text(parts: Sequence[Located]) -> bytes:
    return b"".join(it.part.text for it in parts)


def _repairs(diff: bytes) -> Iterator[bytes]:
    """Yields versions of `diff` with common kinds of white space damage undone."""
    # format=flowed doubles the space before context lines, and a saved body has lost that header.
    if not re.search(rb"(?m)^ [^ \n]", diff):
        yield re.sub(rb"(?m)^  ", b" ", diff)
    # Text that is copied from a terminal may be padded with spaces.
    if b" \n" in diff:
        yield b"\n".join(it[:1] + it[1:].rstrip(b" \t") for it in diff.split(b"\n"))


def _leads_out(link: str, target: str) -> bool:
    """Returns whether a symbolic link could point outside the tree or into .git.

    A ".." after a name counts as outside, because that name may be another link.
    """
    path = posixpath.normpath(posixpath.join(posixpath.dirname(link), target))
    climbs_late = ".." in re.sub(r"^(\.\./)*", "", f"{target}/").split("/")
    return climbs_late or path.startswith("/") or path.split("/")[0] in ("..", ".git")


@contextmanager
def patcher(tree: Tree, edits: Files) -> Iterator[Patcher]:
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
        yield Patcher(tree, edits, Path(scratch))
