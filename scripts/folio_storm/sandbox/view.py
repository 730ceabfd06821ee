# SPDX-License-Identifier: GPL-2.0
"""Chooses the host's files that a confined command sees, and makes bubblewrap's mount options."""

import glob
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache as memoize
from pathlib import Path

from .. import cache, paths

SYSTEM = """
/usr /bin /sbin /lib /lib32 /lib64 /nix/store /gnu/store /sys/devices/system /sys/kernel/mm
""".split()
# Only these parts of /etc are visible, because the rest includes secrets that root can read.
SETTINGS = """
alternatives ld.so.* passwd group nsswitch.conf localtime os-release debian_version python3* perl
clang* qemu ssl/openssl.cnf crypto-policies mke2fs.conf fstab mtab terminfo hosts protocols services
""".split()
# These tools may be installed anywhere, even in the home directory.
TOOLS = """
make gcc cc clang ld.lld llvm-ar llvm-link opt rustc rustfmt bindgen flex bison bc pahole
qemu-system-x86_64 qemu-system-aarch64
""".split()
TOOL_VARIABLES = ("RUSTC", "BINDGEN", "CC", "HOSTCC")
DIRECTORY_VARIABLES = ("RUST_LIB_SRC", "LIBCLANG_PATH", "LD_LIBRARY_PATH", "LLVM")
# The parts of PREFIX that a program in PREFIX/bin needs. The rest may be private, as in ~/.cargo.
INSTALLED = ("bin", "lib", "lib64", "libexec", "include", "share/qemu", "share/bison")
MOST_LINKS = 40


def _tool(path: Path) -> Iterator[Path]:
    yield from (path, path.parent) if path.parent.name == "bin" else (path,)
    real = Path(os.path.realpath(path))
    if real.parent.name == "bin":
        yield from (real.parent.parent / it for it in INSTALLED)
    if (real.parent / "rustup").exists():
        yield Path(os.environ.get("RUSTUP_HOME") or os.path.expanduser("~/.rustup"))


@memoize
def _toolchain(search: str, tools: tuple[str, ...], folders: tuple[str, ...]) -> list[Path]:
    found = (shutil.which(it, path=search) for it in tools)
    wanted = [path for it in found if it for path in _tool(Path(it).absolute())]
    wanted += (Path(it) for value in folders for it in value.split(":") if it.startswith("/"))
    home = Path(os.path.expanduser("~"))
    return [it for it in wanted if not home.is_relative_to(it)]


def _always_visible(env: Mapping[str, str]) -> Iterator[Path]:
    yield from map(Path, SYSTEM)
    yield from (Path(it) for name in SETTINGS for it in glob.glob(f"/etc/{name}"))
    tools = (*TOOLS, *(env[it] for it in TOOL_VARIABLES if it in env))
    folders = tuple(env.get(it, "") for it in DIRECTORY_VARIABLES)
    yield from _toolchain(env.get("PATH", os.defpath), tools, folders)
    yield from (paths.SOURCE, Path(paths.__file__).parent)
    # A directory of the cache may be a link to another disk.
    yield (root := cache.directory(""))
    yield from (Path(it.path) for it in os.scandir(root) if it.is_symlink())


def _resolve(path: Path, links: dict[str, str]) -> str | None:
    """Returns the real path of `path`, or None. Adds each symbolic link followed to `links`."""
    real, left, followed = "/", list(reversed(path.absolute().parts[1:])), 0
    while left:
        real = os.path.normpath(os.path.join(real, left.pop()))
        if os.path.islink(real):
            if (followed := followed + 1) > MOST_LINKS:
                return None
            links[real] = target = os.readlink(real)
            left += reversed(target.split("/"))
            real = "/" if target.startswith("/") else os.path.dirname(real)
    return real if os.path.exists(real) else None


def _within(path: str, folders: Iterable[str]) -> bool:
    return any(f"{path}/".startswith(f"{it}/") for it in folders)


def mounts(
    env: Mapping[str, str],
    reads: Sequence[Path] = (),
    writes: Sequence[Path] = (),
    devices: Sequence[Path] = (),
    host_files: bool = False,
) -> list[str]:
    """Returns the mount options. Paths are the same inside, so Kbuild's .cmd files stay valid."""
    links: dict[str, str] = {}
    # The whole cache is visible anyway. Do not resolve paths in it, because a patch may have left a
    # link there that points to the user's files.
    root = cache.directory("")
    reads = [it for it in reads if not it.is_relative_to(root)]
    readable = {_resolve(it, links) for it in (*_always_visible(env), *reads)}
    writable = sorted(filter(None, {_resolve(it, links) for it in writes}))
    options = ["--proc", "/proc", "--dev", "/dev", "--tmpfs", "/run"]
    # Hide /run, which has the host's sockets: a read-only mount does not prevent connecting to one.
    options = ["--ro-bind", "/", "/", *options] if host_files else [*options, "--tmpfs", "/tmp"]

    def is_missing(path: str) -> bool:
        if _within(path, ["/proc", *shown, *writable]):
            return False
        return not host_files or _within(path, ["/run", "/dev"])

    shown: list[str] = []
    for path in sorted(filter(None, readable)):
        if is_missing(path):
            shown.append(path)
            options += ["--ro-bind", path, path]
    for path in writable:
        options += ["--bind", path, path]
    for path in filter(is_missing, links):
        options += ["--symlink", links[path], path]
    for device in map(str, devices):
        options += ["--dev-bind-try", device, device]
    return [*options, "--remount-ro", "/", "--chdir", "/"]
