# SPDX-License-Identifier: GPL-2.0
"""An emulated arm64 guest. The host's programs cannot run there, so it only loads the module."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from .. import results
from ..build import module
from ..build.kernel import Kernel
from ..errors import GuestError
from ..sandbox import Box
from ..setup import packages, toolchain
from ..steps import say, tail
from ..target import Target
from . import initramfs, machines
from .console import Console, find_splats
from .process import Group

FINISHED = "folio-storm: insmod returned "
INIT = f"""
/busybox mount -t devtmpfs dev /dev
/busybox mount -t debugfs debugfs /mnt
/busybox insmod /folio_storm.ko
echo "<2>{FINISHED}$?" >/dev/kmsg
/busybox poweroff -f
"""


def load_module(
    target: Target, kernel: Kernel, folder: Path, timeout: float
) -> tuple[str, list[str]]:
    """Boots the guest and runs the KUnit suites. Returns the console's text and its splats."""
    packages.require("qemu-system-aarch64")
    ko = module.build(kernel)
    log = results.claim(folder, "console.log")
    shutil.copyfile(kernel.dir / ".config", folder / "config")
    words = ["console=ttyAMA0", "panic=-1", *machines.kernel_arguments(target, kunit=True)]
    with tempfile.TemporaryDirectory(prefix="folio-storm-") as scratch:
        argv = [
            *"qemu-system-aarch64 -machine virt,gic-version=3 -cpu neoverse-n1".split(),
            *"-nodefaults -display none -serial stdio -no-reboot".split(),
            *("-smp", str(target.cpu_count), "-m", f"{target.memory}M"),
            *(
                "-kernel",
                str(kernel.image),
                "-initrd",
                str(initramfs.make("arm64", INIT, [ko], Path(scratch))),
            ),
            *("-append", " ".join(words)),
        ]
        say(f"booting Linux {kernel.release} on arm64, emulated")
        env = toolchain.user_environment()
        argv = Box(reads=[Path(scratch), *kernel.folders]).command(argv, env, detached=True)
        reader, writer = os.pipe()
        console = Console(reader, log)
        with open(writer, "wb"):
            group = Group(argv, env, (subprocess.DEVNULL, writer, writer))
        try:
            console.wait_for_end(timeout)
        finally:
            group.kill()
    text = console.text()
    if f"{FINISHED}0" not in text:
        raise GuestError(f"the module did not load (the console is in {log}):\n{tail(text, 20)}")
    return text, find_splats(text)
