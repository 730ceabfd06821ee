# SPDX-License-Identifier: GPL-2.0
"""Applying patches to the few files that they name, in a scratch directory."""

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
    # The commit that it says it was made for.
    base: str = ""
    # The patches that it says it needs, as `git patch-id` names them.
    prerequisites: tuple[str, ...] = ()
    # What --skip calls it. Our own have none.
    number: float | None = None


def shipped(folder: Path) -> list[Patch]:
    """Our own patches. Their bytes from the first file header on are part of a kernel's key."""
    patches = []
    for file in sorted(folder.glob("*.patch")):
        text = file.read_bytes()
        subject = email.message_from_bytes(text, policy=email.policy.default)["Subject"]
        patches.append(Patch(f"our {subject}", text[text.index(b"\ndiff --git ") + 1 :]))
    return patches


class MismatchError(UsageError):
    """The patch is sound, and was made for another tree."""


class Patcher:
    """`edits` are how the patched tree differs from `tree`. A patch that fails leaves them be."""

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
            raise UsageError(f"{patch.name} is refused: {name} is a link or a file, not a folder")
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
        """With the files that the diff was made from, if the tree's history has them."""
        git.tool(self._scratch, "init", "--quiet")
        for name in re.findall(rb"(?m)^index ([0-9a-f]{7,})\.\.", diff):
            if (blob := self._tree.blob(name.decode())) is not None:
                git.tool(self._scratch, "hash-object", "-w", "--stdin", stdin=blob)
        git.tool(self._scratch, "read-tree", "--empty")
        git.tool(self._scratch, "add", "--all", "--force")
        return not git.tool(self._scratch, "apply", "--3way", stdin=diff).returncode

    def _refusal(self, patch: Patch, parts: list[Located], before: Files, said: bytes) -> Exception:
        self._lay_out(before)
        causes, shown = mismatch.explain(parts, before)
        if not causes:
            # A full disk fails patch(1) too. Writing as much ourselves tells which it was.
            with tempfile.TemporaryFile(dir=self._scratch) as file:
                file.write(patch.diff + b"".join(it.data for it in before.values() if it))
            causes = "; ".join(said.decode(errors="replace").strip().splitlines()[-3:])
        spaced = _text(parts).replace(diffs.NO_BREAK_SPACE, b" ")
        if not self._patch(spaced, "--dry-run", "--ignore-whitespace").returncode:
            cure = "Only its white space differs, as when a mailer or a paste turns tabs to spaces"
        else:
            base = f"commit {patch.base[:12]}" if patch.base else "another base"
            cure = f"If it was made for {base}, name a tree that has that with --source"
            if patch.number and not patch.number % 1:
                cure += f", or leave it out with --skip {patch.number:g}"
        return MismatchError("\n".join([f"{patch.name} does not apply: {causes}. {cure}.", *shown]))

    def _keep(self, patch: Patch, before: Files) -> None:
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
        """Returns whether it took a three-way merge."""
        parts, before = self._start(patch)
        done = self._patch(diff := _text(parts))
        for repaired in _repairs(diff) if done.returncode else ():
            self._lay_out(before)
            if not (again := self._patch(repaired)).returncode:
                done = again
                break
        if done.returncode < 0:
            raise SetupError(f"patch died of signal {-done.returncode} on {patch.name}")
        if done.returncode:
            self._lay_out(before)
            if not self._merge(diff) or self._on_disk() == {
                name: file for name, file in before.items() if file
            }:
                raise self._refusal(patch, parts, before, done.stdout)
        self._keep(patch, before)
        return bool(done.returncode) and b"\nGIT binary patch\n" not in diff

    def has(self, patches: Sequence[Patch]) -> bool:
        """Whether the tree has these already: it does if they can be undone, last to first."""
        saved = dict(self.edits)
        try:
            for patch in reversed(patches):
                parts, before = self._start(patch)
                # A hunk that only removes lines, with no context, could be undone in any tree.
                hunks = (hunk for it in parts if before[it.old] for hunk in it.part.hunks)
                if any(all(line[:1] in b"@-\\" for line in hunk) for hunk in hunks):
                    return False
                if git.tool(self._scratch, "apply", "--reverse", stdin=_text(parts)).returncode:
                    return False
                self._keep(patch, before)
        except UsageError:
            return False
        finally:
            self.edits = saved
        return True


def _text(parts: Sequence[Located]) -> bytes:
    return b"".join(it.part.text for it in parts)


def _repairs(diff: bytes) -> Iterator[bytes]:
    # format=flowed doubles the space before context, and a saved body has no header to say so.
    if not re.search(rb"(?m)^ [^ \n]", diff):
        yield re.sub(rb"(?m)^  ", b" ", diff)
    # A copy from a terminal pads the lines.
    if b" \n" in diff:
        yield b"\n".join(it[:1] + it[1:].rstrip(b" \t") for it in diff.split(b"\n"))


def _leads_out(link: str, target: str) -> bool:
    """A ".." after a name is refused too, since that name may be another link."""
    path = posixpath.normpath(posixpath.join(posixpath.dirname(link), target))
    climbs_late = ".." in re.sub(r"^(\.\./)*", "", f"{target}/").split("/")
    return climbs_late or path.startswith("/") or path.split("/")[0] in ("..", ".git")


@contextmanager
def patcher(tree: Tree, edits: Files) -> Iterator[Patcher]:
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
        yield Patcher(tree, edits, Path(scratch))
