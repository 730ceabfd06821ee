# SPDX-License-Identifier: GPL-2.0
"""Applying patches to the few files that they name, in a scratch directory."""

import email
import email.policy
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..errors import UsageError
from . import diffs, git, trees
from .trees import Files, Tree


@dataclass(frozen=True)
class Patch:
    name: str
    diff: bytes
    # The commit that it says it was made for.
    base: str = ""


def shipped(folder: Path) -> list[Patch]:
    """Our own patches. Their bytes from the first file header on are part of a kernel's key."""
    patches = []
    for file in sorted(folder.glob("*.patch")):
        text = file.read_bytes()
        subject = email.message_from_bytes(text, policy=email.policy.default)["Subject"]
        patches.append(Patch(f"our {subject}", text[text.index(b"\ndiff --git ") + 1 :]))
    return patches


def _failures(output: str) -> list[str]:
    failures, file = [], ""
    for line in output.splitlines():
        if found := re.match(r"(?:patching|checking) file (.*)", line):
            file = found[1]
        elif found := re.match(r"Hunk (#\d+) FAILED at (\d+)", line):
            failures.append(f"hunk {found[1]} of {file}, at line {found[2]}, does not match")
        elif line.startswith("Reversed"):
            failures.append(f"{file} has the change already")
        elif found := re.match(r"\|\+\+\+ (?:b/)?(\S+)", line):
            failures.append(f"there is no file {found[1]}")
    return failures or [output.strip()]


class Patcher:
    """`edits` are how the patched tree differs from `tree`. A patch that fails leaves them be."""

    def __init__(self, tree: Tree, edits: Files, scratch: Path) -> None:
        self.edits = dict(edits)
        self._tree, self._scratch = tree, scratch

    def _current(self, names: set[str]) -> Files:
        safe = {name for name in names if name and not {"", "..", ".git"} & set(name.split("/"))}
        return dict(trees.edited(self._tree, self.edits, safe))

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
            ["patch", *options, *more],
            input=diff,
            cwd=self._scratch,
            env={"PATH": os.environ.get("PATH", os.defpath), "LC_ALL": "C"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def _merge(self, diff: bytes, strip: str) -> bool:
        """With the files that the diff was made from, if the tree's history has them."""
        git.tool(self._scratch, "init", "--quiet")
        for name in re.findall(rb"(?m)^index ([0-9a-f]{7,})\.\.", diff):
            if (blob := self._tree.blob(name.decode())) is not None:
                git.tool(self._scratch, "hash-object", "-w", "--stdin", stdin=blob)
        git.tool(self._scratch, "read-tree", "--empty")
        git.tool(self._scratch, "add", "--all", "--force")
        return not git.tool(self._scratch, "apply", "--3way", strip, stdin=diff).returncode

    def _refusal(self, patch: Patch, strip: str, output: bytes) -> UsageError:
        causes = "; ".join(_failures(output.decode(errors="replace")))
        spaced = patch.diff.replace(diffs.NO_BREAK_SPACE, b" ")
        if not self._patch(spaced, strip, "--dry-run", "--ignore-whitespace").returncode:
            cure = "Only its white space differs, as when a mailer or a paste turns tabs to spaces"
        else:
            base = f"commit {patch.base[:12]}" if patch.base else "another base"
            cure = f"If it was made for {base}, name a tree that has that with --source"
        return UsageError(f"{patch.name} does not apply: {causes}. {cure}")

    def apply(self, patch: Patch) -> bool:
        """Returns whether it took a three-way merge."""
        names = diffs.names(patch.diff)
        # Made with --no-prefix, or by diff(1) at the top of the tree.
        bare = not any(name.startswith(("a/", "b/")) for name in names) and (
            any(self._current(names).values())
            or re.search(rb"(?m)^diff --git (.+) \1$", patch.diff)
        )
        strip = "-p0" if bare else "-p1"
        before = self._current(names if bare else {name.partition("/")[2] for name in names})
        self._lay_out(before)
        done = self._patch(patch.diff, strip)
        # format=flowed doubles the space before context, and a saved body has no header to say so.
        if done.returncode and not re.search(rb"(?m)^ [^ \n]", patch.diff):
            self._lay_out(before)
            again = self._patch(re.sub(rb"(?m)^  ", b" ", patch.diff), strip)
            done = done if again.returncode else again
        if done.returncode:
            self._lay_out(before)
            if not self._merge(patch.diff, strip) or self._on_disk() == {
                name: file for name, file in before.items() if file
            }:
                self._lay_out(before)
                raise self._refusal(patch, strip, done.stdout)
        after = {**dict.fromkeys(before), **self._on_disk()}
        self.edits |= {name: file for name, file in after.items() if file != before.get(name)}
        return bool(done.returncode) and b"\nGIT binary patch\n" not in patch.diff


@contextmanager
def patcher(tree: Tree, edits: Files) -> Iterator[Patcher]:
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
        yield Patcher(tree, edits, Path(scratch))
