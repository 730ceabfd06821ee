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
# The file in which sealed() stores the checksum of a directory's other files.
SEAL = ".seal"
# A disk with less free space than this counts as full. A tool that fills a disk usually removes its
# partial output, which frees a little space.
LEAST_ROOM = 4 << 20


def kbuild_takes(path: Path) -> bool:
    """Returns whether Kbuild can handle `path`, which it passes to make and the shell unquoted."""
    return re.fullmatch(r"[\w/.+@~-]+", str(path)) is not None


def directory(name: str) -> Path:
    """Returns a directory of the cache, and creates it if necessary."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    root = Path(os.environ.get("FOLIO_STORM_CACHE") or caches / "folio-storm").resolve()
    advice = "set FOLIO_STORM_CACHE to another directory"
    if not kbuild_takes(root):
        raise SetupError(
            f"Kbuild cannot handle the spaces or punctuation in the cache's path, '{root}': "
            f"{advice}"
        )
    try:
        (root / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"cannot create {root / name} ({error.strerror}): {advice}") from error
    return root / name


def full_disk() -> str | None:
    """Returns an error message if the cache's disk or the temporary directory's disk is full.

    Tools report a full disk in many different words, so this asks the file system.
    """
    with suppress(OSError, SetupError):
        for folder, variable in (
            (directory(""), "FOLIO_STORM_CACHE"),
            (tempfile.gettempdir(), "TMPDIR"),
        ):
            disk = os.statvfs(folder)
            if disk.f_blocks and disk.f_bavail * disk.f_frsize < LEAST_ROOM:
                return (
                    f"the disk that holds {folder} is full: make room, or set {variable} to a "
                    "directory on another disk"
                )
    return None


def digest(*parts: object) -> str:
    """Returns a short hash of values whose repr() is stable."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def tree_digest(*roots: Path) -> str:
    """Returns a digest of the names, sizes and timestamps of the files at or under `roots`."""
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
    """Holds the named lock against other commands. It is released even if the holder is killed."""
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
            # Closing is not enough, because a daemon that a step started may still have the file
            # open.
            fcntl.flock(file, fcntl.LOCK_UN)


def hold(path: Path) -> bool:
    """Marks the directory `path` as used, and prevents its removal until this command ends.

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
    with suppress(OSError):  # The cache may belong to another user.
        os.utime(fd)
    with _holding:
        if path in _held:
            os.close(_held[path])
        _held[path] = fd
    return True


def once(path: Path, fill: Callable[[Path], object]) -> Path:
    """Creates the directory `path` atomically with `fill`, unless it exists, and holds it."""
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
    """Works like once(), but first discards the directory if `is_whole` finds it damaged."""
    if hold(path) and not is_whole():
        with lock(path.name):
            if path.exists() and not is_whole():
                discard(path)
    return once(path, fill)


def discard(path: Path) -> None:
    """Removes a damaged entry atomically."""
    say(f"{path} is damaged, so it will be rebuilt")
    shutil.rmtree(partial := path.with_name(f".partial-{path.name}"), ignore_errors=True)
    if path.is_dir():
        shutil.rmtree(path.rename(partial), ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def read_json(file: Path, kind: type[Value]) -> Value | None:
    """Returns the file's JSON value, or None if it is missing, damaged or not of type `kind`."""
    with suppress(OSError, ValueError):
        if isinstance(value := json.loads(file.read_bytes()), kind):
            return value
    return None


def checksum(*files: Path) -> str:
    """Returns a checksum that detects damage from a full disk or a power cut."""
    try:
        return digest([(file.name, zlib.crc32(file.read_bytes())) for file in files])
    except FileNotFoundError:
        return ""


def sealed(path: Path, fill: Callable[[Path], object]) -> Path:
    """Works like once() for a small directory, and rebuilds it if its checksum does not match."""

    def contents(folder: Path) -> str:
        return checksum(*sorted(it for it in folder.rglob("*") if it.is_file() and it.name != SEAL))

    def fill_and_seal(into: Path) -> None:
        fill(into)
        (into / SEAL).write_text(contents(into))

    def is_whole() -> bool:
        return (path / SEAL).exists() and (path / SEAL).read_bytes() == contents(path).encode()

    return mended(path, fill_and_seal, is_whole)


def put(file: Path, data: bytes) -> None:
    """Writes a compressed file atomically, for fetch() to read."""
    fd, partial = tempfile.mkstemp(dir=file.parent, prefix=".partial-")
    try:
        with open(fd, "wb") as stream:
            stream.write(zlib.compress(data, 1))
        os.replace(partial, file)
    finally:
        Path(partial).unlink(missing_ok=True)


def fetch(file: Path) -> bytes | None:
    """Returns the data that put() wrote, or None if the file is missing or damaged."""
    try:
        return zlib.decompress(file.read_bytes())
    except (FileNotFoundError, zlib.error):
        return None
