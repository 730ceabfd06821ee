# SPDX-License-Identifier: GPL-2.0
"""What a guest, and the machine that runs it, can reach of the host."""

import os
import re
from dataclasses import replace
from pathlib import Path

import pytest

from folio_storm import cache
from folio_storm.build import kernel, trust
from folio_storm.guest import Guest, topology
from folio_storm.guest.agent import HOST_ROOT
from folio_storm.paths import SOURCE
from folio_storm.sandbox import processes
from folio_storm.target import Target

MACHINES = ["uml", pytest.param("vng", marks=pytest.mark.slow)]


@pytest.mark.parametrize("machine", MACHINES)
def test_a_guest_without_host_files_sees_only_what_it_needs(target, tmp_path, machine):
    (tmp_path / "diary").write_text("private")
    chosen = replace(target, machine=machine, kernel="stock")
    with Guest(chosen, tmp_path, host_files=False) as guest:
        seen = [
            tmp_path / "diary",
            Path("/etc/shadow"),
            SOURCE / "Kbuild",
            cache.directory("tools"),
        ]
        found = [guest.sh(f"test -e {HOST_ROOT}{it}").status == 0 for it in seen]
        assert found == [False, False, True, True]
        assert guest.storm(workload="private", duration_ms=20)["verdict"] == "pass"
        threads = guest.cpu_threads()
        assert len(set(threads)) == 2
        host_namespace = os.readlink("/proc/self/ns/net")
        assert all(os.readlink(f"/proc/{it}/ns/net") != host_namespace for it in threads)
        assert set(threads) <= set(processes.threads(os.getpid()).values())


@pytest.mark.parametrize("host_files", [False, True])
def test_a_kernel_that_mounts_the_host_writable_still_cannot_write(tmp_path, host_files):
    """User-Mode Linux opens the host's files itself, so only the sandbox stops a write."""
    planted = cache.directory("results") / f"planted-{tmp_path.name}"
    with Guest(Target("uml", cpus=2), tmp_path, load=False, host_files=host_files) as guest:
        assert guest.sh("mkdir /tmp/rw && mount -t hostfs none /tmp/rw -o rw").status == 0
        assert (
            guest.sh(f"test -d /tmp/rw{planted.parent} && grep 'rw hostfs rw' /proc/mounts")[0] == 0
        )
        assert "Read-only" in guest.sh(f"touch /tmp/rw{planted}").stderr
    assert not planted.exists()


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.slow
def test_a_guest_boots_on_its_home_node(new_guest, monkeypatch, machine):
    cpu = min(os.sched_getaffinity(0))
    monkeypatch.setattr(topology, "home", lambda order: (0, [cpu]))
    guest = new_guest(load=False, machine=machine, kernel="stock")
    assert [os.sched_getaffinity(it) for it in guest.cpu_threads()] == [{cpu}] * 2


@pytest.mark.parametrize("machine", ["uml", "vng"])
def test_all_that_a_build_compiles_for_the_host_is_known_to_run(machine):
    built = kernel.get(Target(machine))
    names = set()
    for record in built.dir.rglob(".*.cmd"):
        text = record.read_text(errors="replace")
        if re.match(r"savedcmd_\S+ := clang ", text) and not re.search(
            "-D__(KERNEL|UM_HOST)__", text
        ):
            found = re.findall(rf"(?m)(?::=|^ ) {re.escape(str(built.source))}/(\S+)", text)
            names.update(map(os.path.normpath, found))
    assert {"scripts/mod/modpost.c", "include/linux/license.h"} < names
    assert [it for it in names if not trust.may_run(it)] == []
