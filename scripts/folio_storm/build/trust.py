# SPDX-License-Identifier: GPL-2.0
"""Keeping what one patch has run in a checkout from reaching the next patch's build.

A patch to a Makefile, or to a program that the build runs, can leave anything among the objects. So
the objects are reused only if each such file that made them is the same in the new tree, or in that
tree's baseline. Before a patch's own version first runs, a copy of them is kept to go back to.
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

# What is only compiled into the kernel, or not read at all. Any other file may run on the host.
INERT = re.compile(
    r"(Documentation|LICENSES|tools/testing)/.*|MAINTAINERS|CREDITS|\.mailmap"
    r"|(arch|block|crypto|drivers|fs|init|io_uring|ipc|kernel|lib|mm|net|samples|security|sound|virt"
    r"|include/(linux|asm-generic|trace|net|kunit|vdso|drm|xen|kvm)|rust/helpers)/[\w/.+-]+\.[chS]"
    r"|rust/kernel/[\w/]+\.rs"
)
# Among those, the sources of Kbuild's `hostprogs` and what they include. A test checks the list.
HOSTED = re.compile(
    r"arch/\w+/(tools|boot|include/uapi)/.*|arch/x86/include/asm/(cpu|vmx)features\.h"
    r"|.*/(gen[_-]\w+|genheaders|genmap|mk\w+|makemapdata|conmakehash|pnmtologo|relacheck"
    r"|xe_gen_wa_oob)\.c|security/selinux/include/.*|include/linux/(device-id/.*"
    r"|(license|module_symbol|mod_devicetable|crc32poly|asn1\w*|kbuild)\.h)"
)
RECORD = "trust.json"
KEPT = "kept-objects"

# By the name of a file, the digest of the version that ran. None if there was no such file.
Versions = dict[str, str | None]


def may_run(name: str) -> bool:
    return not INERT.fullmatch(name) or bool(HOSTED.fullmatch(name))


def _version(file: File | None) -> str | None:
    return file and cache.digest(file)


def _versions(files: Iterable[tuple[str, File | None]]) -> Versions:
    return {name: _version(file) for name, file in files if may_run(name)}


def _record(home: Path, beneath: Versions, kept: Versions | None) -> None:
    """`kept` has the files in which the source of the kept objects differs from the checkout's."""
    cache.put(home / RECORD, json.dumps([beneath, kept]).encode())


def begin(home: Path, tree: trees.Tree, ours: Iterable[str]) -> None:
    """For a new checkout, whose objects come from `tree` with our own patches to those files."""
    _record(home, _versions(tree.read(list(ours))), None)


def _are_covered(ran: Mapping[str, str | None], change: Change) -> bool:
    names = [name for name, version in ran.items() if version]
    allowed = {
        *_versions(trees.edited(change.tree, change.edits, names)).items(),
        *_versions(trees.edited(change.baseline, change.under, names)).items(),
        *_versions(change.beneath.items()).items(),
    }
    return all((name, ran[name]) in allowed for name in names)


def prepare(home: Path, change: Change, names: Iterable[str]) -> None:
    """Make the objects fit for `change`, before those files of the source are brought up to it."""
    source, objects, copy = home / "source", home / "objects", home / KEPT
    beneath, kept = json.loads(cache.fetch(home / RECORD) or "[{}, null]")
    objects.mkdir(exist_ok=True)
    now = _versions(change.beneath.items())
    if not any(objects.iterdir()):
        return _record(home, now, None)
    # The command that last used them may have been killed before it could do this.
    outputs.sweep(objects)
    names = [it for it in names if may_run(it)]
    ran = _versions((it, trees.load(source / it)) for it in names) | beneath
    new = _versions(trees.edited(change.tree, change.edits, list(ran))) | now
    ran = {name: version for name, version in ran.items() if version != new[name]}
    kept = ran | kept if kept is not None and copy.exists() else None
    # If we are interrupted, the next command must not take the kept objects for what they were.
    _record(home, beneath, None)
    if not _are_covered(ran, change):
        shutil.rmtree(objects)
        if kept is not None and _are_covered(kept, change):
            copy.rename(objects)
            new = _versions(trees.edited(change.tree, change.edits, list(kept))) | now
            ran = {name: version for name, version in kept.items() if version != new[name]}
        else:
            say("starting afresh, since the last build here ran code that this tree does not have")
            objects.mkdir()
            ran = {}
        kept = None
    if kept is None:
        shutil.rmtree(copy, ignore_errors=True)
        if ran:
            title = "keeping a copy of the build, since this tree changes what a build runs"
            step(title, ["cp", "--archive", "--reflink=auto", objects, copy])
            kept = ran
    _record(home, beneath | now, kept)


def settle(home: Path, change: Change) -> None:
    """After the source has been brought up to `change`."""
    _, kept = json.loads(cache.fetch(home / RECORD) or "[{}, null]")
    _record(home, _versions(change.beneath.items()), kept)
