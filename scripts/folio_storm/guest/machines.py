# SPDX-License-Identifier: GPL-2.0
"""The three machines (virtme-ng, UML and the host): their needs, limits and start commands."""

import argparse
import os
import platform
from dataclasses import replace
from pathlib import Path

from ..build.kernel import Kernel, options
from ..errors import SetupError, UsageError
from ..setup import packages, venv
from ..target import PATCHED, Target
from . import init, qemu, topology, uml, vng
from .init import Launch


def kvm_usable() -> bool:
    """Returns whether QEMU can run with KVM. A /dev/kvm that opens may still not work."""
    return qemu.kvm_present() and qemu.runs("-accel kvm -cpu host")


def emulated(target: Target) -> bool:
    """Returns whether QEMU will emulate the CPUs of `target`, which makes timings meaningless."""
    if target.machine != "vng":
        return False
    if target.emulate or not qemu.kvm_present():
        return True
    packages.require(qemu.PROGRAM)
    return not kvm_usable()


def native(target: Target, args: argparse.Namespace) -> Target:
    """Chooses a machine that runs natively, unless the user chose: KVM if it works, or else UML."""
    if args.machine or args.emulate or args.nodes:
        return target
    uml = Kernel(target.kdir).arch == "um" if target.kdir else emulated(target)
    # A memory size of 0 computes the default again, since it depends on the machine's CPUs.
    return replace(target, machine="uml" if uml else "vng", memory=args.memory or 0)


def describe(target: Target) -> str:
    if target.machine == "vng":
        return "virtme-ng, emulated" if emulated(target) else "virtme-ng with KVM"
    return "User-Mode Linux" if target.machine == "uml" else "this machine"


def problem(target: Target) -> str | None:
    if target.machine == "host":
        if os.geteuid():
            return "--machine host loads a module into this kernel: run it as root"
    elif platform.machine() != "x86_64":
        return (
            "a guest needs an x86-64 host, because it runs the host's programs: use --machine host"
        )
    return None


def prepare(target: Target) -> None:
    """Installs what the machine needs, or raises SetupError. Call this before any long build."""
    if cause := problem(target):
        raise SetupError(cause)
    packages.require("insmod")
    if target.machine == "vng":
        try:
            packages.require(qemu.PROGRAM)
        except SetupError as error:
            raise SetupError(f"{error}; or use --machine uml") from None
        venv.require("virtme")


def _most_cpus(target: Target) -> int:
    config = Kernel(target.kdir).config if target.kdir else options(target)
    most = int(config.get("CONFIG_NR_CPUS", target.cpu_count))
    if target.machine == "vng" and min(most, target.cpu_count) > qemu.XAPIC_CPUS:
        return qemu.XAPIC_CPUS if emulated(target) else min(most, qemu.most_cpus())
    return most


def fit(target: Target) -> Target:
    """Limits the default number of CPUs to what the kernel and the machine support.

    Raises UsageError if --cpus asks for more than that.
    """
    if target.machine == "host" or target.cpu_count <= (most := _most_cpus(target)):
        return target
    if target.cpus:
        raise UsageError(f"--cpus {target.cpus} is more than this machine's limit of {most}")
    return replace(target, cpus=most)


def kernel_arguments(target: Target, kunit: bool) -> list[str]:
    words = [f"kunit.enable={int(kunit)}", "printk.time=1", "printk.devkmsg=on", "loglevel=7"]
    if target.kernel in PATCHED:
        words.append(f"page_ref={target.kernel}")
    return [*words, *target.append]


def launch(target: Target, kernel: Kernel, kunit: bool, scratch: Path, monitor: int = -1) -> Launch:
    """Returns the command that starts the machine. QEMU inherits the QMP socket `monitor`."""
    if target.machine == "host":
        return Launch(init.agent_command("host"))
    if not kernel.image.exists():
        raise SetupError(f"there is no kernel image {kernel.image}: build it")
    words = kernel_arguments(target, kunit)
    node, cpus = topology.home(topology.host_order(target.cpu_count)) or (None, [])
    if target.machine == "uml":
        found = uml.launch(target, kernel, words, scratch)
    else:
        found = vng.launch(target, kernel, words, scratch, emulated(target), monitor, node)
    # This keeps QEMU near its memory. UML's memory comes from the node that first touches it.
    near = ["/usr/bin/taskset", "--cpu-list", ",".join(map(str, cpus))] if cpus else []
    return replace(found, argv=[*near, *found.argv])
