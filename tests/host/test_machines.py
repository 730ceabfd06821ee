# SPDX-License-Identifier: GPL-2.0
"""The guest that a large host gets, tested on simulated hosts."""

import os

import pytest

from folio_storm import cli
from folio_storm.build import kernel
from folio_storm.commands import bench
from folio_storm.errors import UsageError
from folio_storm.guest import initramfs, machines, qemu, topology, vng
from folio_storm.setup import packages
from folio_storm.target import Target


@pytest.fixture
def host(monkeypatch):
    def have(cpus, gib):
        sizes = {"SC_PHYS_PAGES": gib << 18, "SC_PAGE_SIZE": 4096}
        monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(cpus)))
        monkeypatch.setattr(os, "sysconf", sizes.__getitem__)

    return have


@pytest.mark.parametrize(
    ("cpus", "gib", "mib"), [(2, 1, 1024), (4, 64, 1024), (64, 512, 8704), (256, 16, 8192)]
)
def test_memory_follows_the_cpus(host, cpus, gib, mib):
    host(cpus, gib)
    assert Target().memory == mib


def test_kvm_takes_more_than_255_cpus(host, monkeypatch):
    packages.require(qemu.PROGRAM)
    most = qemu.most_cpus()
    assert most >= 288
    host(384, 1024)
    monkeypatch.setattr(machines, "emulated", lambda target: target.emulate)
    large = machines.fit(Target())
    assert large.cpu_count == min(384, most)
    assert "q35,kernel-irqchip=split" in vng.hardware(large, [])
    assert machines.fit(Target(emulate=True)).cpu_count == 255
    with pytest.raises(UsageError, match="limit of 64"):
        machines.fit(Target("uml", cpus=65))


def test_the_hosts_nodes_are_mirrored(tmp_path, monkeypatch):
    """Node 1 has only memory, and node 2 is not online."""
    for cpu, node in enumerate([0, 3, 0, 3]):
        (tmp_path / f"cpu/cpu{cpu}/node{node}").mkdir(parents=True)
    for node, row in {0: "10 40 21", 1: "40 10 40", 3: "21 40 10"}.items():
        (tmp_path / f"node/node{node}").mkdir(parents=True)
        (tmp_path / f"node/node{node}/distance").write_text(row)
    assert topology.mirrored_nodes([0, 2], tmp_path / "cpu") == []
    nodes = topology.mirrored_nodes([1, 0, 3], tmp_path / "cpu")
    assert nodes == [([0, 2], 3, [10, 21]), ([1], 0, [21, 10])]
    monkeypatch.setattr(qemu, "can_place_memory", lambda node: node == 3)
    assert vng.hardware(Target(cpus=3, memory=1025), nodes)[3::2] == [
        "memory-backend-ram,id=node0,size=513M,host-nodes=3,policy=preferred",
        "node,nodeid=0,memdev=node0,cpus=0,cpus=2",
        "memory-backend-ram,id=node1,size=512M",
        "node,nodeid=1,memdev=node1,cpus=1",
        "dist,src=0,dst=1,val=21",
        "dist,src=1,dst=0,val=21",
    ]


def test_a_guest_that_fits_one_node_is_kept_on_it(tmp_path, host, monkeypatch):
    host(4, 64)
    for cpu, node in enumerate([0, 3, 0, 3]):
        (tmp_path / f"cpu/cpu{cpu}/node{node}").mkdir(parents=True)
    (tmp_path / "node/node3").mkdir(parents=True)
    assert topology.home([1], tmp_path / "cpu") is None
    (tmp_path / "node/node0").mkdir()
    homes = [topology.home(it, tmp_path / "cpu") for it in ([1], [0, 2], [0, 1])]
    assert homes == [(3, [1, 3]), (0, [0, 2]), None]
    monkeypatch.setattr(qemu, "can_place_memory", lambda node: True)
    assert vng.hardware(Target(cpus=2, memory=1024), [], 3)[3::2] == [
        "memory-backend-ram,id=ram,size=1024M,host-nodes=3,policy=preferred",
        "memory-backend=ram",
    ]


@pytest.mark.parametrize(("words", "debug_vm"), [("", None), ("--kernel debug", "y")])
def test_a_benchmark_has_neither_debug_vm_nor_pause_points(words, debug_vm):
    chosen = bench.choose_machine(cli.parse(["bench", "--machine", "vng", *words.split()]))
    assert (kernel.options(chosen).get("CONFIG_DEBUG_VM"), chosen.pause_points) == (debug_vm, False)
    assert kernel.options(Target())["CONFIG_DEBUG_VM"] == "y"


def test_modules_are_loaded_after_those_that_they_need(tmp_path):
    needs = {"9p": "9pnet,net-fs", "9pnet": "", "net-fs": "", "9pnet_virtio": "9pnet", "other": ""}
    (tmp_path / "modules.order").write_text("".join(f"{name}.o\n" for name in needs))
    for name, others in needs.items():
        (tmp_path / f"{name}.ko").write_text(f"\0license=GPL\0depends={others}\0")
    found = [file.stem for file in initramfs.modules(tmp_path, vng.DRIVERS)]
    assert found == ["9pnet", "9pnet_virtio", "net-fs", "9p"]


@pytest.mark.parametrize(
    ("release", "command"),
    [
        ({"ID": "fedora"}, "dnf install rust bindgen-cli qemu-system-x86"),
        (
            {"ID": "manjaro", "ID_LIKE": "arch"},
            "pacman -S --needed rust rust-bindgen qemu-system-x86",
        ),
        ({"ID": "opensuse-leap", "ID_LIKE": "suse"}, "zypper install rust rust-bindgen qemu-x86"),
    ],
)
def test_each_distribution_gets_its_own_packages(monkeypatch, release, command):
    monkeypatch.setattr(packages.platform, "freedesktop_os_release", lambda: release)
    monkeypatch.setattr(packages.shutil, "which", lambda name: name)
    assert packages.cure(["rustc", "bindgen", qemu.PROGRAM]) == f"as root, run: {command}"
