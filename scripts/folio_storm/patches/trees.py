# SPDX-License-Identifier: GPL-2.0
"""Read-only access to a source tree, which is a directory or a commit of a git repository."""

import os
import stat
import subprocess
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from .. import cache
from ..errors import UsageError
from . import git

PLAIN, EXECUTABLE, LINK = 0o100644, 0o100755, 0o120000
# Build products that make Kbuild reject a source tree. They are ignored even without a .gitignore.
BUILT = ("/.config", "/include/config/", "/include/generated/", "/arch/*/include/generated/", "*.o")
# The top-level files that a build reads. Other new files there are usually logs, scripts or
# patches.
TOP_FILES = ("Makefile", "Kbuild", "Kconfig", ".clippy.toml", ".rustfmt.toml")
# A larger untracked file is assumed to be a disk image or a trace, and is ignored.
MOST_UNTRACKED_BYTES = 4 << 20


class File(NamedTuple):
    mode: int
    data: bytes


# Files by their path from the top of a tree. None means that the file does not exist.
Files = Mapping[str, File | None]


def load(path: Path) -> File | None:
    try:
        mode = path.lstat().st_mode
        if stat.S_ISLNK(mode):
            return File(LINK, os.fsencode(os.readlink(path)))
        if stat.S_ISREG(mode):
            return File(EXECUTABLE if mode & stat.S_IXUSR else PLAIN, path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        pass
    return None


def store(root: Path, files: Iterable[tuple[str, File | None]]) -> None:
    """Writes or deletes `files` under `root`. A file that is unchanged keeps its timestamp."""
    root, inside = root.resolve(), set()
    for name, file in files:
        path = root / name
        if load(path) == file:
            continue
        if path.parent not in inside and path.parent.resolve() != path.parent:
            raise UsageError(
                f"the path {name} goes through a symbolic link. Use the file's real path"
            )
        inside.add(path.parent)
        # Never write in place, because the file may be a hard link into another tree.
        path.unlink(missing_ok=True)
        if file is None:
            with suppress(OSError):
                for parent in Path(name).parents[:-1]:
                    (root / parent).rmdir()
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        if file.mode == LINK:
            path.symlink_to(os.fsdecode(file.data))
        else:
            path.write_bytes(file.data)
            path.chmod(stat.S_IMODE(file.mode))


def _unignored(tree: Path) -> list[str]:
    """Returns options for `git ls-files` that undo the "/*" line in Debian's .gitignore."""
    ignore = load(tree / ".gitignore")
    if not ignore or b"/*" not in ignore.data.splitlines():
        return []
    return [f"--exclude=!/{name}" for name in ("[a-zA-Z]*/", *TOP_FILES)]


class Tree(ABC):
    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    @abstractmethod
    def identity(self) -> str:
        """A digest that changes whenever a file of the tree changes."""

    @property
    @abstractmethod
    def stamps(self) -> Mapping[str, str]:
        """For each file, a string that changes whenever the file changes."""

    @abstractmethod
    def read(self, names: Collection[str]) -> Iterator[tuple[str, File | None]]:
        """Yields the named files. Missing files come first, so that store() deletes first."""

    def blob(self, name: str) -> bytes | None:
        """Returns the blob that a diff's `index` line names, if the tree's history has it."""
        return None

    def differences(self, stamps: Mapping[str, str]) -> set[str]:
        return {name for name, _ in self.stamps.items() ^ stamps.items()}


class Directory(Tree):
    """A directory of the user's, without any build products that are in it."""

    @cached_property
    def identity(self) -> str:
        return cache.digest(str(self.path), self.stamps)

    @cached_property
    def stamps(self) -> Mapping[str, str]:
        with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
            git.tool(Path(scratch), "init", "--quiet")
            listing = ["ls-files", "-z", "--others", "--exclude-per-directory=.gitignore"]
            listing += _unignored(self.path)
            listing += (f"--exclude={pattern}" for pattern in BUILT)
            done = git.tool(Path(scratch), f"--work-tree={self.path}", *listing)
        stamps = {}
        for name in os.fsdecode(git.output(done, self.path)).split("\0")[:-1]:
            with suppress(FileNotFoundError):
                found = os.lstat(f"{self.path}/{name}")
                stamps[name] = f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
        return stamps

    def read(self, names: Collection[str]) -> Iterator[tuple[str, File | None]]:
        def present(name: str) -> bool:
            path = f"{self.path}/{name}"
            return os.path.isfile(path) or os.path.islink(path)

        return ((name, load(self.path / name)) for name in sorted(names, key=present))


class Unpacked(Directory):
    """A tree in the cache. It never changes, so a copy of it can consist of hard links."""

    @cached_property
    def identity(self) -> str:
        return self.path.name

    @cached_property
    def stamps(self) -> Mapping[str, str]:
        return {}


class Commit(Tree):
    def __init__(self, path: Path, revision: str) -> None:
        super().__init__(path)
        found = git.ask(path, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
        if found.returncode:
            raise UsageError(f"'{revision}' is not a commit in the git tree '{path}'")
        self.name = found.stdout.decode().strip()

    def describe(self) -> str:
        form = ("--no-show-signature", '--format=("%s")')
        return f"{self.name[:12]} {git.read(self.path, 'log', '-1', *form, self.name).strip()}"

    @cached_property
    def identity(self) -> str:
        return git.read(self.path, "rev-parse", f"{self.name}^{{tree}}").strip()

    @cached_property
    def stamps(self) -> Mapping[str, str]:
        rows = (row.split("\t", 1) for row in git.records(self.path, "ls-tree", "-rz", self.name))
        return {name: stamp for stamp, name in rows if " blob " in stamp}

    def read(self, names: Collection[str]) -> Iterator[tuple[str, File | None]]:
        yield from ((name, None) for name in names if name not in self.stamps)
        wanted = {name: self.stamps[name].split() for name in sorted(names) if name in self.stamps}
        with tempfile.TemporaryFile("w+") as requests:
            requests.writelines(f"{blob}\n" for _, _, blob in wanted.values())
            requests.seek(0)
            command = ["git", "-C", str(self.path), "cat-file", "--batch=%(objectsize)"]
            with subprocess.Popen(
                command, env=git.environment(), stdin=requests, stdout=subprocess.PIPE
            ) as batch:
                assert batch.stdout
                for name, (mode, _, _) in wanted.items():
                    if not (size := batch.stdout.readline().strip()).isdigit():
                        raise UsageError(
                            f"the git tree '{self.path}' lacks the contents of {name} at commit "
                            f"{self.name[:12]}. If it is a partial clone, check out that commit "
                            "once to fetch them"
                        )
                    yield name, File(int(mode, 8), batch.stdout.read(int(size) + 1)[:-1])

    def blob(self, name: str) -> bytes | None:
        found = git.ask(self.path, "cat-file", "blob", name)
        return None if found.returncode else found.stdout

    def uncommitted(self) -> Files:
        """Returns the files in which the work tree differs from this commit, which must be HEAD."""
        status = git.records(self.path, "status", "--porcelain", "-z", "-uno", "--no-renames")
        names = {row[3:] for row in status}
        others = ["ls-files", "-z", "--others", "--exclude-standard", *_unignored(self.path)]
        for name in git.records(self.path, *others, *(f"--exclude={it}" for it in BUILT)):
            small = (self.path / name).lstat().st_size <= MOST_UNTRACKED_BYTES
            if small and ("/" in name or name in TOP_FILES):
                names.add(name)
        # `git status` does not examine files that are marked assume-unchanged or skip-worktree.
        for row in git.records(self.path, "ls-files", "-vz"):
            if row[0] != "H" and os.path.lexists(self.path / row[2:]):
                names.add(row[2:])
        files = ((name, old, load(self.path / name)) for name, old in self.read(names))
        return {name: new for name, old, new in files if new != old}


def edited(tree: Tree, edits: Files, names: Collection[str]) -> Iterator[tuple[str, File | None]]:
    """Yields the named files like Tree.read(), but with `edits` applied to `tree`."""
    yield from ((name, None) for name in names if name in edits and edits[name] is None)
    yield from tree.read([name for name in names if name not in edits])
    yield from ((name, edits[name]) for name in names if edits.get(name))
