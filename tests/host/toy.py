# SPDX-License-Identifier: GPL-2.0
"""A toy kernel tree, whose Makefile has the kernel's targets, and helpers that patch it."""

import os
import subprocess

from folio_storm.patches import change, trees
from folio_storm.target import Target

MAKEFILE = """VERSION = 7
PATCHLEVEL = 3
SUBLEVEL = 0
tinyconfig:
\techo configured >>$(O)/history; : >$(O)/.config
allnoconfig:
\t: >$(O)/.config
# The toy is not C, so its flags tell the compiler to do nothing.
prepare:
\tmkdir -p $(O)/kernel; echo 'cmd := clang -### -o x' >$(O)/kernel/.bounds.s.cmd
olddefconfig:
\tsed -i /CONFIG_UNMET/d $(O)/.config
bzImage:
\techo started >>$(O)/history; test -z "$$TOY_FAILS" && sleep $${TOY_SECONDS:-0}
\tcp mm/page.c $(O)/built; ln -sfn $(CURDIR) $(O)/source
\ttest -z "$$TOY_KILLS" || { kill -KILL $$(cut -d' ' -f4 /proc/$$PPID/stat); sleep 3; }
\ttest -z "$$TOY_KILLS" || echo orphan-ended >>$(O)/history
modules:
"""
PAGE = "".join(f"line {number}\n" for number in range(1, 41))


def hunk(number, old=None):
    return (
        f"@@ -{number - 1},3 +{number - 1},3 @@\n line {number - 1}\n"
        f"-{old or f'line {number}'}\n+changed {number}\n line {number + 1}\n"
    )


def diff(*hunks, file="mm/page.c"):
    return f"--- a/{file}\n+++ b/{file}\n" + "".join(hunks)


def mail(subject, body, headers=""):
    return f"From 1234 Mon Sep 17 00:00:00 2001\nSubject: {subject}\n{headers}\n{body}-- \n2.47\n\n"


def git(tree, *words):
    identity = ["-c", "user.name=A", "-c", "user.email=a@example.org"]
    env = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull}
    return subprocess.check_output(["git", "-C", tree, *identity, *words], env=env, text=True)


def edit(tree, number):
    file = tree / "mm/page.c"
    file.write_text(file.read_text().replace(f"line {number}\n", f"changed {number}\n"))


def commit(tree, number):
    edit(tree, number)
    git(tree, "commit", "-qam", f"mm: change {number}")


def changed(text):
    """Return the numbers of the lines of mm/page.c that have been changed."""
    return [int(line.split()[1]) for line in text.splitlines() if line.startswith("changed")]


def judged(tree, *patches, **fields):
    """Resolve the patches, and return the changed lines of mm/page.c and the description."""
    found = change.resolve(Target(source=tree, patches=patches, **fields))
    ((_, file),) = trees.edited(found.tree, found.edits, ["mm/page.c"])
    return changed(file.data.decode()), "\n".join(found.description)
