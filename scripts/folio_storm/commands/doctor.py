# SPDX-License-Identifier: GPL-2.0
"""folio-storm doctor"""

import argparse
import shutil
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from .. import cache, report, results, sandbox, target
from ..build import kernel
from ..errors import Exit
from ..guest import machines, qemu
from ..setup import apt, packages, source, toolchain

HELP = "report what is ready, what will be set up later and any problems; install nothing"

ROOM_GIB = 5


@dataclass(frozen=True)
class Finding:
    # "ok", "later" (the first command that needs it sets it up) or "problem".
    state: str
    subject: str
    detail: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_arguments(parser)


def _tools(wanted: target.Target) -> Iterator[Finding]:
    env = toolchain.environment(install=False)
    machine = [qemu.PROGRAM] if wanted.machine == "vng" else []
    compilers = list(toolchain.lacking(env))
    lacking = compilers + packages.absent(["git", "patch", "ctags", "insmod", *machine])
    for tool in dict.fromkeys([*toolchain.COMPILERS, *machine, *lacking]):
        if tool not in lacking:
            yield Finding("ok", tool, toolchain.version(tool, env))
        elif apt.usable():
            yield Finding("later", tool, "will be installed")
        else:
            found = toolchain.version(tool, env)
            yield Finding("problem", tool, f"{found} is too old" if found else "not found")
    if lacking and not apt.usable():
        yield Finding("problem", "packages", packages.cure(lacking))
    elif lacking:
        names = toolchain.debian_packages() if compilers else []
        names += (packages.debian(tool) for tool in lacking if tool not in compilers)
        if absent := apt.missing(list(dict.fromkeys(names))):
            yield Finding("later", "packages", f"apt will install {' '.join(absent)}")


def _sandbox() -> Finding:
    if isinstance(found := sandbox.probe(), list):
        return Finding("ok", "sandbox", "bubblewrap confines the tree's code")
    if packages.absent(["bwrap"]) and apt.usable():
        return Finding("later", "sandbox", "apt will install bubblewrap")
    return Finding("ok", "sandbox", f"unavailable, so the tree's code is not confined: {found}")


def _machine(wanted: target.Target) -> Iterator[Finding]:
    if problem := machines.problem(wanted):
        yield Finding("problem", "machine", problem)
    elif wanted.machine == "vng" and shutil.which(qemu.PROGRAM):
        emulated = "not usable, so guests are emulated; use --machine uml for timings"
        yield Finding("ok", "KVM", "works" if machines.kvm_usable() else emulated)


def _kernel(wanted: target.Target, tools_ready: bool) -> Iterator[Finding]:
    if given := kernel.prebuilt(wanted):
        problem = given.problem()
        yield Finding("problem" if problem else "ok", "kernel", problem or str(given.dir))
        return
    exact = wanted.exact_series
    if not (wanted.source or source.cached(wanted.series) or (not exact and source.substitute())):
        problem = source.problem(wanted.series, exact)
        other = "" if exact else ", or else the newest usable series,"
        fetch = f"Linux {wanted.series}{other} will be fetched from Debian"
        yield Finding("problem" if problem else "later", "source", problem or fetch)
    elif tools_ready and ((built := kernel.recipe(wanted).dir) / kernel.DONE).exists():
        yield Finding("ok", "kernel", str(built))
        return
    yield Finding("later", "kernel", "will be built")
    if (free := shutil.disk_usage(cache.directory("")).free >> 30) < ROOM_GIB:
        detail = (
            f"a build needs {ROOM_GIB} GiB, but only {free} GiB is free: "
            "make room, or set FOLIO_STORM_CACHE to a directory on another disk"
        )
        yield Finding("problem", "disk", detail)


def main(args: argparse.Namespace) -> int:
    wanted = target.Target.from_args(args)
    findings = [Finding("ok", "cache", str(cache.directory(""))), *_tools(wanted)]
    tools_ready = all(finding.state == "ok" for finding in findings)
    findings += [_sandbox(), *_machine(wanted), *_kernel(wanted, tools_ready)]
    if args.json:
        for finding in findings:
            results.emit(asdict(finding))
    else:
        print(report.table([(f.state, f.subject, f.detail) for f in findings]))
    return Exit.ENVIRONMENT if any(f.state == "problem" for f in findings) else Exit.PASS
