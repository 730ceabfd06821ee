# SPDX-License-Identifier: GPL-2.0
"""Where a benchmark's threads go, on simulated machines."""

from collections import defaultdict

import pytest

from folio_storm.bench import topology


def fake_machine(sysfs, sockets, cores, smt, number):
    """number(socket, core, sibling) is the firmware's way of counting CPUs."""
    where, siblings = {}, defaultdict(list)
    for place in ((s, c, t) for s in range(sockets) for c in range(cores) for t in range(smt)):
        where[number(*place)] = place
        siblings[place[:2]].append(number(*place))
    for cpu, (socket, core, _) in where.items():
        folder = sysfs / f"cpu{cpu}/topology"
        folder.mkdir(parents=True)
        (folder / "physical_package_id").write_text(f"{socket}\n")
        (folder / "thread_siblings_list").write_text(",".join(map(str, siblings[socket, core])))
    return where


NUMBERINGS = {
    "siblings last": lambda socket, core, sibling: sibling * 200 + socket * 100 + core,
    "siblings adjacent": lambda socket, core, sibling: socket * 200 + core * 2 + sibling,
    "sockets alternate": lambda socket, core, sibling: sibling * 200 + core * 2 + socket,
}


@pytest.mark.parametrize("numbering", NUMBERINGS)
def test_400_cpus_go_by_cores_then_sockets_then_smt(tmp_path, numbering):
    where = fake_machine(tmp_path, 2, 100, 2, NUMBERINGS[numbering])
    order = topology.places(where, tmp_path)
    expected = [(s, c, t) for t in range(2) for s in range(2) for c in range(100)]
    assert [where[place.cpu] for place in order] == expected
    marks = topology.boundaries(order)
    assert marks == {101: "socket 2", 201: "SMT"}
    counts = topology.thread_counts(400, marks)
    assert {1, 2, 100, 101, 200, 201, 400} <= set(counts)
    assert len(counts) == topology.MOST_POINTS


def test_many_sockets_keep_the_sweep_bounded(tmp_path):
    where = fake_machine(tmp_path, 16, 6, 4, lambda s, c, t: s * 24 + c * 4 + t)
    marks = topology.boundaries(topology.places(where, tmp_path))
    assert (marks[7], marks[91], marks[97], marks[193]) == ("socket 2", "socket 16", "SMT", "SMT 3")
    counts = topology.thread_counts(384, marks)
    assert {6, 7, 96, 97, 384} <= set(counts)
    assert len(counts) == topology.MOST_POINTS


def test_a_core_whose_first_sibling_is_not_allowed_is_still_a_core(tmp_path):
    fake_machine(tmp_path, 1, 4, 2, lambda socket, core, sibling: core * 2 + sibling)
    order = topology.places({0, 1, 3, 5}, tmp_path)
    assert [place.cpu for place in order] == [0, 3, 5, 1]
    assert topology.boundaries(order) == {4: "SMT"}


@pytest.mark.parametrize("cpus", [1, 2, 3, 12])
def test_a_small_machine_gets_every_count_even_without_sysfs(tmp_path, cpus):
    marks = topology.boundaries(topology.places(range(cpus), tmp_path))
    assert topology.thread_counts(cpus, marks) == list(range(1, cpus + 1))
