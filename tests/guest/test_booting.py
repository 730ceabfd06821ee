# SPDX-License-Identifier: GPL-2.0
"""Guests with several nodes, with drivers as modules, and from an edited patch."""

import os
import shutil
import subprocess
import time
from dataclasses import replace

import pytest

from folio_storm.build import kernel
from folio_storm.check.full.guests import Guests, Outcome
from folio_storm.errors import SetupError
from folio_storm.guest import Guest, initramfs, topology, vng
from folio_storm.setup import source
from folio_storm.target import Target


def test_a_silent_death_is_the_kernels_if_the_stock_one_boots(tmp_path):
    built = kernel.get(Target("uml"))
    mute = kernel.Kernel(tmp_path / "mute")
    shutil.copytree(built.dir / "include/config", mute.dir / "include/config")
    mute.image.symlink_to(shutil.which("true"))

    def boot(*append):
        target = Target("uml", patches=(tmp_path / "my.patch",), cpus=2, append=append)
        with Guests(target, built, tmp_path, ()) as guests:
            guests._guest.kernel = mute
            return guests.attempt(lambda _: Outcome("pass", ""))

    assert [it["kind"] for it in boot().violations] == ["crash"]
    with pytest.raises(SetupError, match="while booting"):
        boot("seccomp=nonsense")


@pytest.mark.slow
def test_eight_cpus_in_four_nodes(new_guest):
    guest = new_guest(machine="vng", cpus=8, nodes=4)
    listed = guest.sh("cat /sys/devices/system/node/node*/cpulist").stdout.split()
    assert listed == ["0-1", "2-3", "4-5", "6-7"]
    assert len(set(guest.cpu_threads())) == 8
    result = guest.storm(workload="private", node=3, duration_ms=200)
    assert (result["verdict"], len(result["threads"])) == ("pass", 8)


@pytest.mark.slow
def test_a_mirrored_guest_that_boots_through_an_initramfs(new_guest, target, monkeypatch):
    """The module stands in for a driver, and the host's one node is presented as two."""
    module = Guest(replace(target, machine="vng")).module
    monkeypatch.setattr(initramfs, "modules", lambda build, names: [module])
    nodes = [topology.Node([0], 0, [10, 32]), topology.Node([1], 0, [32, 10])]
    monkeypatch.setattr(vng, "nodes", lambda *_: nodes)
    guest = new_guest(load=False, machine="vng")
    assert guest.read("status") == "idle\n"
    assert guest.read("/sys/devices/system/node/node1/distance") == "32 10\n"
    pinned = [os.sched_getaffinity(thread) for thread in guest.cpu_threads()]
    assert pinned == [{cpu} for cpu in topology.host_order(2)]


@pytest.mark.slow
def test_a_kernel_whose_9p_and_virtio_are_modules(new_guest, tmp_path):
    names = "VIRTIO_PCI VIRTIO_MMIO VIRTIO_CONSOLE NET_9P NET_9P_VIRTIO 9P_FS".split()
    (tmp_path / "modular").write_text("".join(f"CONFIG_{name}=m\n" for name in names))
    built = kernel.get(Target(configs=(tmp_path / "modular",))).dir
    before = set(built.iterdir())
    guest = new_guest(machine="vng", kernel="stock", kdir=built)
    assert "9pnet_virtio" in guest.read("/proc/modules")
    assert set(built.iterdir()) == before


@pytest.mark.slow
def test_an_edit_to_one_file_compiles_little_else(new_guest, tmp_path):
    """Prints how long each build takes, which `-s` shows."""
    old = source.debian(source.SERIES) / "mm/util.c"
    for _ in range(2):
        mark = f"edited {time.time_ns()}"
        says = f'static int __init says(void) {{ pr_info("{mark}\\n"); return 0; }}'
        labels = ["--label", "a/mm/util.c", "--label", "b/mm/util.c"]
        with (tmp_path / "my.patch").open("w") as patch:
            new = f"{old.read_text()}{says}\nlate_initcall(says);\n"
            subprocess.run(["diff", "-u", *labels, old, "-"], input=new, stdout=patch, text=True)
        fields = {"machine": "uml", "kernel": "stock", "patches": (tmp_path / "my.patch",)}
        kernel.get(Target("uml"))
        start = time.monotonic()
        built = kernel.get(Target(**fields))
        print(f"a new kernel in {time.monotonic() - start:.0f} s")
        log = (built.dir / "build.log").read_text()
        assert "  CC      mm/util.o" in log and log.count("  CC ") < 20, log
    guest = new_guest(**fields)
    assert mark in guest.console()
    assert guest.storm(workload="private", duration_ms=20)["verdict"] == "pass"
