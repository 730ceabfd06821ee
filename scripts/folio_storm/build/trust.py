# SPDX-License-Identifier: GPL-2.0
"""Keeps the code that one patch ran in a checkout from affecting the next patch's build.

A patch to a Makefile, or to a program that the build runs, can write anything into the build
directory. So the objects are reused only if each such file that produced them is the same in the
new tree or in its baseline. Before a patch's version of such a file first runs, the objects are
copied, so that a later build can go back to the copy.
"""

import json
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from .. import cache
from ..patches import trees
from ..patches.change import Change
from ..patches.trees import File
from ..sandbox import outputs
from ..steps import say, step

# The files that are only compiled into the kernel, or are never read. Any other file may run on the
# host.
INERT = re.compile(
    r"(Documentation|LICENSES|tools/testing)/.*|MAINTAINERS|CREDITS|\.mailmap"
    r"|(arch|block|crypto|drivers|fs|init|io_uring|ipc|kernel|lib|mm|net|samples|security|sound|virt"
    r"|include/(linux|asm-generic|trace|net|kunit|vdso|drm|xen|kvm)|rust/helpers)/[\w/.+-]+\.[chS]"
    r"|rust/kernel/[\w/]+\.rs"
)
# The exceptions to INERT: the sources of Kbuild's `hostprogs`, and the headers that they include. A
# test checks this list.
HOST_PROGRAMS = re.compile(
    r"arch/\w+/(tools|boot|include/uapi)/.*|arch/x86/include/asm/(cpu|vmx)features\.h"
    r"|.*/(gen[_-]\w+|genheaders|genmap|mk\w+|makemapdata|conmakehash|pnmtologo|relacheck"
    r"|xe_gen_wa_oob)\.c|security/selinux/include/.*|include/linux/(device-id/.*"
    r"|(license|module_symbol|mod_devicetable|crc32poly|asn1\w*|kbuild)\.h)"
)
RECORD = "trust.json"
KEPT = "kept-objects"

# For each file name, the digest of the version that ran, or None if the file did not exist.
Versions = dict[str, str | None]


def may_run(name: str) -> bool:
    """Returns whether a build may run the contents of this file on the host."""
    return not INERT.fullmatch(name) or bool(HOST_PROGRAMS.fullmatch(name))


def _version(file: File | None) -> str | None:
    return file and cache.digest(file)


def _versions(files: Iterable[tuple[str, File | None]]) -> Versions:
    return {name: _version(file) for name, file in files if may_run(name)}


def _record(home: Path, originals: Versions, kept: Versions | None) -> None:
    """Saves what is known about the code that produced the checkout's objects.

    `originals` are the versions of files before the project's own patches. `kept` are the versions
    that produced the saved copy of the objects, where they differ from the checkout's source, or
    None if there is no copy.
    """
    cache.put(home / RECORD, json.dumps([originals, kept]).encode())


def initialise(home: Path, tree: trees.Tree, patched: Iterable[str]) -> None:
    """Starts the record of a new checkout.

    Its objects were built from `tree`, with the project's own patches to the files `patched`.
    """
    _record(home, _versions(tree.read(list(patched))), None)


def _are_trusted(ran: Mapping[str, str | None], change: Change) -> bool:
    """Returns whether each file version that `ran` is also in `change` or in its baseline."""
    names = [name for name, version in ran.items() if version]
    allowed = {
        *_versions(trees.edited(change.tree, change.edits, names)).items(),
        *_versions(trees.edited(change.baseline, change.under, names)).items(),
        *_versions(change.before_project_patches.items()).items(),
    }
    return all((name, ran[name]) in allowed for name in names)


def before_update(home: Path, change: Change, names: Iterable[str]) -> None:
    """Makes the objects safe to reuse for `change`, before the files `names` are updated."""
    source, objects, copy = home / "source", home / "objects", home / KEPT
    originals, kept = json.loads(cache.fetch(home / RECORD) or "[{}, null]")
    objects.mkdir(exist_ok=True)
    now = _versions(change.before_project_patches.items())
    if not any(objects.iterdir()):
        return _record(home, now, None)
    # The previous command may have been killed before it could sweep the objects.
    outputs.sweep(objects)
    names = [it for it in names if may_run(it)]
    ran = _versions((it, trees.load(source / it)) for it in names) | originals
    new = _versions(trees.edited(change.tree, change.edits, list(ran))) | now
    ran = {name: version for name, version in ran.items() if version != new[name]}
    kept = ran | kept if kept is not None and copy.exists() else None
    # Forget the saved copy for now, so that an interruption cannot leave a stale record of it.
    _record(home, originals, None)
    if not _are_trusted(ran, change):
        shutil.rmtree(objects)
        if kept is not None and _are_trusted(kept, change):
            copy.rename(objects)
            new = _versions(trees.edited(change.tree, change.edits, list(kept))) | now
            ran = {name: version for name, version in kept.items() if version != new[name]}
        else:
            say(
                "building from scratch, because the previous build ran Makefiles or scripts that "
                "differ from this tree's"
            )
            objects.mkdir()
            ran = {}
        kept = None
    if kept is None:
        shutil.rmtree(copy, ignore_errors=True)
        if ran:
            title = (
                "saving a copy of the build directory, because this tree changes Makefiles or "
                "scripts"
            )
            step(title, ["cp", "--archive", "--reflink=auto", objects, copy])
            kept = ran
    _record(home, originals | now, kept)


def after_update(home: Path, change: Change) -> None:
    """Updates the record once the checkout's source matches `change`."""
    _, kept = json.loads(cache.fetch(home / RECORD) or "[{}, null]")
    _record(home, _versions(change.before_project_patches.items()), kept)
