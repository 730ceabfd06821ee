# SPDX-License-Identifier: GPL-2.0
"""The external programs that the command runs, and their packages in each distribution."""

import os
import platform
import shutil
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import SetupError
from . import apt


class Names(NamedTuple):
    debian: str
    fedora: str
    arch: str
    suse: str


INSTALL = Names("apt-get install", "dnf install", "pacman -S --needed", "zypper install")
# The programs whose package has a different name in at least one distribution.
PACKAGES = {
    "bindgen": Names("bindgen", "bindgen-cli", "rust-bindgen", "rust-bindgen"),
    "bwrap": Names(*["bubblewrap"] * 4),
    "cargo": Names("cargo", "cargo", "rust", "cargo"),
    "ctags": Names("universal-ctags", "ctags", "ctags", "universal-ctags"),
    "insmod": Names(*["kmod"] * 4),
    "ld.lld": Names(*["lld"] * 4),
    "libelf": Names("libelf-dev", "elfutils-libelf-devel", "libelf", "libelf-devel"),
    "llvm-ar": Names(*["llvm"] * 4),
    "mke2fs": Names(*["e2fsprogs"] * 4),
    "qemu-system-aarch64": Names(
        "qemu-system-arm", "qemu-system-aarch64", "qemu-system-aarch64", "qemu-arm"
    ),
    "qemu-system-x86_64": Names(
        "qemu-system-x86", "qemu-system-x86", "qemu-system-x86", "qemu-x86"
    ),
    "rust-src": Names(*["rust-src"] * 4),
    "rustc": Names("rustc", "rust", "rust", "rust"),
    "busybox": Names("busybox-static", "busybox", "busybox", "busybox-static"),
    "xz": Names("xz-utils", "xz", "xz", "xz"),
}
TITLES = Names("Debian or Ubuntu", "Fedora", "Arch", "openSUSE")


def _names(tool: str) -> Names:
    return PACKAGES.get(tool) or Names(*[tool] * 4)


def debian(tool: str) -> str:
    return _names(tool).debian


def cure(tools: Iterable[str]) -> str:
    """Returns how to install `tools` on this distribution, or else on each known distribution."""
    try:
        release = platform.freedesktop_os_release()
    except OSError:
        release = {}
    family = f"{release.get('ID')} {release.get('ID_LIKE')}".split()
    wanted = [_names(tool) for tool in tools]
    commands = [
        " ".join([install, *dict.fromkeys(names[column] for names in wanted)])
        for column, install in enumerate(INSTALL)
    ]
    for name, command in zip(Names._fields, commands, strict=True):
        if name in family and shutil.which(command.split()[0]):
            return f"as root, run: {command}"
    return "; ".join(f"on {title}: {it}" for title, it in zip(TITLES, commands, strict=True))


def _search() -> str:
    return f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"


def path(tool: str) -> str:
    """Returns the full path of `tool`, for a command whose environment may have no PATH."""
    return shutil.which(tool, path=_search()) or tool


def absent(tools: Iterable[str], path: str | None = None) -> list[str]:
    return [tool for tool in tools if not shutil.which(tool, path=path or _search())]


def require(*tools: str) -> None:
    """Installs the tools that are not on PATH. Without apt, raises an error that says how to."""
    if missing := absent(tools):
        apt.install([debian(tool) for tool in missing])
    if missing := absent(missing):
        raise SetupError(f"cannot find {', '.join(missing)}. To install, {cure(missing)}")
