# SPDX-License-Identifier: GPL-2.0
"""Makes a confined command's output directory safe for unconfined code to read and write."""

import os
import stat
from pathlib import Path

# Kbuild's link from a build directory to its source tree. It is kept, as nothing writes through it.
SOURCE = "source"


def _stays_inside(link: str, top: str) -> bool:
    """Returns whether `link` points to a file under `top`.

    The link must be relative, so that it also stays inside a copy of the directory.
    """
    target = os.readlink(link)
    spelled = os.path.normpath(os.path.join(os.path.relpath(os.path.dirname(link), top), target))
    if spelled.startswith(("/", "..")):
        return False
    return os.path.realpath(link).startswith(f"{top}/") and os.path.isfile(link)


def sweep(folder: Path) -> None:
    """Removes links that lead out of `folder`, and special files, on which a read could block."""
    top = os.path.realpath(folder)
    left = [top] if os.path.isdir(top) else []
    while left:
        mode = os.lstat(parent := left.pop()).st_mode
        if mode & stat.S_IRWXU != stat.S_IRWXU:
            os.chmod(parent, stat.S_IMODE(mode) | stat.S_IRWXU)
        for entry in list(os.scandir(parent)):
            if entry.is_symlink():
                if entry.path != f"{top}/{SOURCE}" and not _stays_inside(entry.path, top):
                    os.unlink(entry.path)
            elif entry.is_dir():
                left.append(entry.path)
            elif not entry.is_file():
                os.unlink(entry.path)
