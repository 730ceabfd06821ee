# SPDX-License-Identifier: GPL-2.0
"""An initramfs with BusyBox, for a kernel that cannot mount the host's files by itself."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

from .. import cache
from ..errors import SetupError
from ..setup import apt, packages

DEBIAN_ARCH = {"x86_64": "amd64", "arm64": "arm64"}


def _busybox(arch: str) -> Path:
    """Returns a statically linked BusyBox for `arch`, and fetches it if necessary."""
    names = ("busybox-static", "busybox.static", "busybox") if arch == "x86_64" else ()
    for found in map(Path, filter(None, map(shutil.which, names))):
        if b"/ld-" not in found.read_bytes()[:4096]:
            return found
    home = cache.directory("tools") / f"busybox-{arch}"
    if not home.exists() and not apt.can_fetch():
        advice = packages.cure(["busybox"]) if names else "only apt can fetch it"
        raise SetupError(f"this kernel needs a static BusyBox for {arch} to boot: {advice}")
    cache.once(home, lambda to: apt.unpack("trixie", ["busybox-static"], to, DEBIAN_ARCH[arch]))
    return home / "usr/bin/busybox"


def modules(build: Path, names: Iterable[str]) -> list[Path]:
    """Returns the .ko files in `build` for `names` and their dependencies, in loading order."""
    order = build / "modules.order"
    listed = map(Path, order.read_text().split() if order.exists() else [])
    files = {file.stem.replace("-", "_"): build / file.with_suffix(".ko") for file in listed}
    found: dict[str, Path] = {}

    def add(name: str) -> None:
        if name in files and name not in found:
            if not files[name].exists():
                raise SetupError(f"there is no {files[name]}: run 'make modules' in {build}")
            needs = re.search(rb"\0depends=([\w,-]*)\0", files[name].read_bytes())
            for other in needs[1].decode().replace("-", "_").split(",") if needs else ():
                add(other)
            found[name] = files[name]

    for name in names:
        add(name)
    return list(found.values())


def make(arch: str, script: str, files: Sequence[Path], scratch: Path) -> Path:
    """Makes an initramfs whose init runs `script`. Its root holds busybox and `files`."""
    packages.require("cpio")
    root = scratch / "initramfs"
    for name in ("dev", "mnt"):
        (root / name).mkdir(parents=True)
    shutil.copy(_busybox(arch), root / "busybox")
    for file in files:
        shutil.copy(file, root)
    (root / "init").write_text(f"#!/busybox sh\n{script}")
    (root / "init").chmod(0o755)
    archive = scratch / "initramfs.cpio"
    cpio = [*"cpio --create --quiet --format=newc --owner=0:0 -O".split(), str(archive)]
    subprocess.run(cpio, input="\n".join(os.listdir(root)).encode(), cwd=root, check=True)
    return archive
