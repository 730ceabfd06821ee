# SPDX-License-Identifier: GPL-2.0
"""virtme-ng, which starts QEMU."""

import shlex
import sys
from pathlib import Path

from ..build.kernel import Kernel
from ..errors import UsageError
from ..setup import toolchain, venv
from ..target import Target
from . import init, initramfs, qemu, topology
from .init import Launch
from .topology import Node

# Programs start several times faster from a cached /usr. Other files are not cached, so that the
# guest sees the host's changes to them.
CACHE_USR = "/bin/mount -t 9p -o trans=virtio,cache=loose,ro,msize=512000 virtme.initmount0 /usr"
FIND_PORTS = """
until [ "$stdin" ] && [ "$stdout" ]; do
for port in /sys/class/virtio-ports/*; do
read -r name <$port/name && case $name in
virtme.stdin) stdin=/dev/${port##*/};;
virtme.stdout) stdout=/dev/${port##*/};;
esac
done 2>&-
done
"""
# QEMU's emulator can send one CPU's APIC write to the wrong device, and abort, while another CPU
# is sizing PCI BARs. So an emulated guest boots on one CPU, and its init starts the others.
START_CPUS = "for cpu in /sys/devices/system/cpu/cpu[1-9]*/online; do echo 1 >$cpu; done 2>&-\n"
# The drivers that a guest needs for the host's files and for the agent's channel.
DRIVERS = ("virtio_pci", "9pnet_virtio", "9p", "virtio_console")
SWITCH_ROOT = """
/busybox mount -t 9p -o ro,version=9p2000.L,trans=virtio,access=any,msize=512000 /dev/root /mnt
exec /busybox switch_root /mnt /bin/sh "$@"
"""


def nodes(target: Target, kernel: Kernel) -> list[Node]:
    """Returns the nodes that --nodes asks for, or else mirrors the host's. One node gives []."""
    if not kernel.has("NUMA"):
        if (target.nodes or 1) > 1:
            raise UsageError("--nodes needs a kernel with CONFIG_NUMA=y")
        return []
    if target.nodes:
        return topology.even_nodes(target.cpu_count, target.nodes) if target.nodes > 1 else []
    return topology.mirrored_nodes(topology.host_order(target.cpu_count))


def _memory(name: str, mebibytes: int, host: int | None) -> str:
    backend = f"memory-backend-ram,id={name},size={mebibytes}M"
    if host is not None and qemu.can_place_memory(host):
        backend += f",host-nodes={host},policy=preferred"
    return backend


def hardware(target: Target, numa: list[Node], home: int | None = None) -> list[str]:
    """Returns QEMU's options for the machine, besides the CPUs and memory that virtme-ng sets.

    `home` is the host's node that has room for all the guest's CPUs.
    """
    wide = target.cpu_count > qemu.XAPIC_CPUS
    options = ["-machine", "q35,kernel-irqchip=split" if wide else "q35"]
    if home is not None and not numa:
        options += [
            "-object",
            _memory("ram", target.memory, home),
            "-machine",
            "memory-backend=ram",
        ]
    for number, node in enumerate(numa):
        size = target.memory // len(numa) + (target.memory % len(numa) if number == 0 else 0)
        memory = _memory(f"node{number}", size, home if node.host is None else node.host)
        cpus = ",".join(f"cpus={cpu}" for cpu in node.cpus)
        options += ["-object", memory, "-numa", f"node,nodeid={number},memdev=node{number},{cpus}"]
    for number, node in enumerate(numa):
        for other, distance in enumerate(node.distances):
            if other != number:
                options += ["-numa", f"dist,src={number},dst={other},val={distance}"]
    return options


def _initrd(kernel: Kernel, scratch: Path) -> list[str]:
    """Returns QEMU's options for an initramfs, if any of DRIVERS is a module.

    virtme-ng's own initramfs would ignore folio_storm's init, and making it writes to the kernel's
    directory.
    """
    if not (files := initramfs.modules(kernel.dir, DRIVERS)):
        return []
    if not kernel.has("BLK_DEV_INITRD"):
        raise UsageError(f"{files[0].name} is a module, so the kernel needs CONFIG_BLK_DEV_INITRD")
    script = "".join(f"/busybox insmod /{file.name}\n" for file in files) + SWITCH_ROOT
    return ["-initrd", str(initramfs.make("x86_64", script, files, scratch))]


def launch(
    target: Target,
    kernel: Kernel,
    words: list[str],
    scratch: Path,
    emulated: bool,
    monitor: int,
    home: int | None = None,
) -> Launch:
    import virtme

    script = f"{CACHE_USR}{init.MOUNTS}{FIND_PORTS}"
    limited = any(word.startswith("maxcpus=") for word in words)
    if emulated and kernel.has("HOTPLUG_CPU") and not limited:
        words, script = ["maxcpus=1", *words], script + START_CPUS
    if kernel.has("X86_64") and kernel.has("KASAN"):
        # identify_cpu() clears the LA57 flag for a moment. If an interrupt arrives then, KASAN
        # reports a wild memory access.
        words = ["no5lvl", *words]
    script += f"{shlex.join(init.agent_command('vng'))} <$stdin >$stdout"
    words = ["root=/dev/root", *words, *init.arguments(script, scratch)]
    numa, count = nodes(target, kernel), target.cpu_count
    options = [
        *hardware(target, numa, home),
        *qemu.Monitor.options(monitor),
        *_initrd(kernel, scratch),
    ]
    argv = [
        *(sys.executable, "-m", "virtme.commands.run", "--kimg", str(kernel.image), "--mods=none"),
        # Give each CPU a socket, because Linux warns if CPUs on different nodes share a cache.
        *("--cpus", f"{count},sockets={count}" if numa else str(count)),
        *("--memory", f"{target.memory}M", "--force-9p", "--verbose", "--show-boot-console"),
        *(["--disable-kvm"] if emulated else []),
        *(f"--kopt={word}" for word in words),
        *(f"--qemu-opt={word}" for word in options),
        # virtme-ng connects standard input and output to the guest only if it is given a script.
        *("--rodir=/usr", "--script-sh", ":"),
    ]
    packages = Path(virtme.__file__).parent.parent
    env = toolchain.user_environment() | {"PYTHONPATH": str(packages), "TMPDIR": str(scratch)}
    env["PATH"] += f":{venv.directory()}/bin:{Path(sys.executable).parent}"
    return Launch(argv, env, (packages,), () if emulated else (Path("/dev/kvm"),))
