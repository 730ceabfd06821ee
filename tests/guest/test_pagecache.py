# SPDX-License-Identifier: GPL-2.0
"""Storms on the real page cache."""

import pytest
from storms import assert_sound, last, script
from verdicts import kinds

from folio_storm.errors import RefusedError
from folio_storm.setup import apt

LOOKUPS = ["plain_lookups", "locking_lookups", "gang_lookups", "own_lookups", "reads"]


def storm(guest, **keys):
    for duration_ms in (2000, 4000, 8000, 30000, 30000):
        result = guest.storm(workload="pagecache", duration_ms=duration_ms, **keys)
        if result["verdict"] != "inconclusive":
            break
    return result


def spoken(guest):
    return guest.storm(duration_ms=1)["kernel"]["protocol"]


@pytest.mark.parametrize("rust", [False, True], ids=["kernel", "rust"])
def test_tmpfs_against_every_disturbance(guest, rust):
    result = storm(guest, protocol=spoken(guest) if rust else "kernel", threads=3)
    assert_sound(result)
    happened = [*LOOKUPS, "truncations", "punches", "reclaims", "migrations", "walker_gets"]
    if guest.kernel.has("TRANSPARENT_HUGEPAGE"):
        happened.append("splits")
    assert [counter for counter in happened if not result["counters"][counter]] == []


def test_ramfs(guest):
    assert_sound(storm(guest, fs="ramfs", pages=256, migrate=0))


def test_a_disk_file_system_whose_data_is_reclaimed(new_guest):
    # A guest caches /usr, so only a guest that boots afterwards is sure to see the package.
    apt.install(["e2fsprogs"])
    guest = new_guest()
    script(
        guest,
        """
        here=$PWD; mkdir -p /tmp/disk
        mke2fs -qF -t ext2 -b 4096 /dev/ram0; mount -t ext2 /dev/ram0 /tmp/disk
        for ms in 1500 6000 30000; do
            keys="workload=pagecache fs=cwd pages=256 migrate=0 duration_ms=$ms"
            (cd /tmp/disk; echo $keys > $here/run)
            grep -q inconclusive result || break
        done
        umount /tmp/disk
        """,
    )
    assert_sound(last(guest))


def test_a_lookup_without_its_recheck_is_caught(guest):
    keys = {"bug": "no_recheck", "delay_us": 2000, "delay_every": 1, "pages": 64, "migrate": 0}
    result = guest.storm(
        workload="pagecache", protocol=spoken(guest), halt=1, duration_ms=30000, **keys
    )
    assert kinds(result) == {"wrong_folio"}


def test_only_the_kernels_own_protocol_may_touch_live_folios(guest):
    native = spoken(guest)
    for protocol in {"cas", "locked_bit", "handoff", "busted"} - {native}:
        with pytest.raises(RefusedError, match="the running kernel does not use this protocol"):
            guest.storm(workload="pagecache", protocol=protocol)
    with pytest.raises(RefusedError, match="would corrupt the page cache"):
        guest.storm(workload="pagecache", protocol=native, bug="early_unfreeze")


@pytest.mark.parametrize("fs", ["tmpfs", "ramfs"])
def test_read_loops(guest, fs):
    for via, pattern in (("read", "same"), ("read", "sweep"), ("lookup", "own")):
        keys = {"fs": fs, "via": via, "pattern": pattern, "pages": 33, "duration_ms": 100}
        result = guest.storm(workload="read", **keys)
        assert_sound(result)
        assert result["counters"]["misses"] == 0
