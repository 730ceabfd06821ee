# SPDX-License-Identifier: GPL-2.0
"""The cache directory, which several commands may use at once."""

import fcntl
import hashlib
import json
import os
import re
import shutil
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from .errors import SetupError
from .steps import held_locks, say

Value = TypeVar("Value")

_held: dict[Path, int] = {}
_holding = threading.Lock()
# In a directory that sealed() has made: the checksum of its files.
SEAL = ".seal"
# A tool that has filled a disk removes its partial output, and so leaves a little room.
LEAST_ROOM = 4 << 20


def kbuild_takes(path: Path) -> bool:
    """Kbuild passes paths to make and to the shell unquoted."""
    return re.fullmatch(r"[\w/.+@~-]+", str(path)) is not None


def directory(name: str) -> Path:
    """A directory of the cache, made if need be."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    root = Path(os.environ.get("FOLIO_STORM_CACHE") or caches / "folio-storm").resolve()
    cure = "set FOLIO_STORM_CACHE to another directory"
    if not kbuild_takes(root):
        raise SetupError(f"Kbuild cannot take the spaces or punctuation in '{root}': {cure}")
    try:
        (root / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"cannot make {root / name} ({error.strerror}): {cure}") from error
    return root / name


def full_disk() -> str | None:
    """A sentence, if the cache or the temporary folder is out of room. Tools put that many ways."""
    with suppress(OSError, SetupError):
        for folder, variable in (
            (directory(""), "FOLIO_STORM_CACHE"),
            (tempfile.gettempdir(), "TMPDIR"),
        ):
            disk = os.statvfs(folder)
            if disk.f_blocks and disk.f_bavail * disk.f_frsize < LEAST_ROOM:
                return f"the disk of {folder} is full: make room, or set {variable} to another"
    return None


def digest(*parts: object) -> str:
    """A short name for values whose repr() is stable."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def tree_digest(*roots: Path) -> str:
    """Changes when a file at or under `roots` does, by the same signs that make goes by."""
    files = [str(root) for root in roots if root.is_file()]
    for root in roots:
        for parent, children, names in os.walk(root):
            children[:] = set(children) - {".git"}
            files += (os.path.join(parent, name) for name in names)
    stats = ((file, os.lstat(file)) for file in sorted(files))
    return digest([(file, stat.st_size, stat.st_mtime_ns) for file, stat in stats])


def is_locked(name: str) -> bool:
    with (directory("locks") / name).open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@contextmanager
def lock(name: str) -> Iterator[None]:
    """Exclude other commands. The kernel drops the lock however its holder ends."""
    with (directory("locks") / name).open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say(f"waiting for another folio-storm to finish with {name}")
            fcntl.flock(file, fcntl.LOCK_EX)
        outer = held_locks.set((*held_locks.get(), file.fileno()))
        try:
            yield
        finally:
            held_locks.reset(outer)
            # Closing is not enough: a step may have left a daemon, such as a compiler cache.
            fcntl.flock(file, fcntl.LOCK_UN)


def hold(path: Path) -> bool:
    """Note that the directory `path` is used, and keep it from removal until this command ends.

    Returns whether it exists.
    """
    try:
        fd = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return False
    fcntl.flock(fd, fcntl.LOCK_SH)
    if not path.exists() or not os.path.samestat(os.fstat(fd), path.stat()):
        os.close(fd)
        return hold(path)
    with suppress(OSError):  # In a cache that is someone else's.
        os.utime(fd)
    with _holding:
        if path in _held:
            os.close(_held[path])
        _held[path] = fd
    return True


def once(path: Path, fill: Callable[[Path], object]) -> Path:
    """Make the directory `path` unless it exists, and hold it. It appears whole or not at all."""
    while not hold(path):
        with lock(path.name):
            if not path.exists():
                partial = path.with_name(f".partial-{path.name}")
                shutil.rmtree(partial, ignore_errors=True)
                partial.mkdir()
                hold(partial)
                try:
                    fill(partial)
                    partial.rename(path)
                    hold(path)
                finally:
                    shutil.rmtree(partial, ignore_errors=True)
                    os.close(_held.pop(partial))
    return path


def mended(path: Path, fill: Callable[[Path], object], is_whole: Callable[[], bool]) -> Path:
    """As once(), for a directory that is made again if `is_whole` says that it is damaged."""
    if hold(path) and not is_whole():
        with lock(path.name):
            if path.exists() and not is_whole():
                discard(path)
    return once(path, fill)


def discard(path: Path) -> None:
    """Remove a damaged entry. It goes whole or not at all."""
    say(f"{path} is damaged, so making it again")
    shutil.rmtree(partial := path.with_name(f".partial-{path.name}"), ignore_errors=True)
    if path.is_dir():
        shutil.rmtree(path.rename(partial), ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def read_json(file: Path, kind: type[Value]) -> Value | None:
    """None if the file is missing or damaged."""
    with suppress(OSError, ValueError):
        if isinstance(value := json.loads(file.read_bytes()), kind):
            return value
    return None


def checksum(*files: Path) -> str:
    """Tells files from what a full disk or a power cut has left of them."""
    try:
        return digest([(file.name, zlib.crc32(file.read_bytes())) for file in files])
    except FileNotFoundError:
        return ""


def sealed(path: Path, fill: Callable[[Path], object]) -> Path:
    """As once(), for a small directory. It is made again if one of its files is damaged."""

    def contents(folder: Path) -> str:
        return checksum(*sorted(it for it in folder.rglob("*") if it.is_file() and it.name != SEAL))

    def fill_and_seal(into: Path) -> None:
        fill(into)
        (into / SEAL).write_text(contents(into))

    def is_whole() -> bool:
        return (path / SEAL).exists() and (path / SEAL).read_bytes() == contents(path).encode()

    return mended(path, fill_and_seal, is_whole)


def put(file: Path, data: bytes) -> None:
    """Write a file for fetch(). It appears whole or not at all."""
    fd, partial = tempfile.mkstemp(dir=file.parent, prefix=".partial-")
    try:
        with open(fd, "wb") as stream:
            stream.write(zlib.compress(data, 1))
        os.replace(partial, file)
    finally:
        Path(partial).unlink(missing_ok=True)


def fetch(file: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        return zlib.decompress(file.read_bytes())
    except (FileNotFoundError, zlib.error):
        return None
