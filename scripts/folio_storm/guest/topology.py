# SPDX-License-Identifier: GPL-2.0
"""Maps the guest's CPUs and NUMA nodes to the host's.

Guest CPU n corresponds to the host CPU places()[n].
"""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

SYSFS = Path("/sys/devices/system/cpu")


class Place(NamedTuple):
    """A host CPU. Sorting gives one socket's cores, then other sockets, then SMT siblings."""

    sibling: int
    socket: int
    cpu: int


def places(cpus: Iterable[int] | None = None, sysfs: Path = SYSFS) -> list[Place]:
    """Sorts `cpus`, by default all that this process may use, as threads are placed on them."""

    def read(cpu: int, name: str, otherwise: int) -> str:
        try:
            return (sysfs / f"cpu{cpu}/topology/{name}").read_text()
        except OSError:
            return str(otherwise)

    found = []
    siblings: Counter[str] = Counter()
    for cpu in sorted(os.sched_getaffinity(0) if cpus is None else cpus):
        # Identify a core by its siblings, since core_id may repeat among the dies of one socket.
        core = read(cpu, "thread_siblings_list", cpu)
        found.append(Place(siblings[core], int(read(cpu, "physical_package_id", 0)), cpu))
        siblings[core] += 1
    return sorted(found)


class Node(NamedTuple):
    """A NUMA node of the guest."""

    cpus: Sequence[int]
    # The host node that this node mirrors, and the distance from this node to each guest node.
    host: int | None = None
    distances: Sequence[int] = ()


def even_nodes(cpus: int, count: int) -> list[Node]:
    return [Node(range(n * cpus // count, (n + 1) * cpus // count)) for n in range(count)]


def _node_of(cpu: int, sysfs: Path) -> int | None:
    link = next(sysfs.glob(f"cpu{cpu}/node[0-9]*"), None)
    return int(link.name.removeprefix("node")) if link else None


def home(order: Sequence[int], sysfs: Path = SYSFS) -> tuple[int, list[int]] | None:
    """Returns the host node that has all the CPUs in `order`, and that node's usable CPUs.

    Returns None if the CPUs span several nodes, or if the host has only one node.
    """
    nodes = {_node_of(cpu, sysfs) for cpu in order}
    is_one_of_several = len(list((sysfs.parent / "node").glob("node[0-9]*"))) > 1
    if not is_one_of_several or len(nodes) != 1 or (node := nodes.pop()) is None:
        return None
    return node, sorted(it for it in os.sched_getaffinity(0) if _node_of(it, sysfs) == node)


def mirrored_nodes(order: Sequence[int], sysfs: Path = SYSFS) -> list[Node]:
    """Returns a guest node for each host node that the CPUs in `order` span, or [] if only one."""
    numbers = [node for cpu in order if (node := _node_of(cpu, sysfs)) is not None]
    used = list(dict.fromkeys(numbers))
    if len(used) < 2 or len(numbers) < len(order):
        return []
    folder = sysfs.parent / "node"
    # A row of distances has a column for each node that is online, whatever their numbers.
    online = sorted(int(node.name.removeprefix("node")) for node in folder.glob("node[0-9]*"))
    nodes = []
    for host in used:
        row = (folder / f"node{host}/distance").read_text().split()
        cpus = [cpu for cpu, number in enumerate(numbers) if number == host]
        nodes.append(Node(cpus, host, [int(row[online.index(other)]) for other in used]))
    return nodes


def host_order(count: int) -> list[int]:
    """Returns the host CPU for each of `count` guest CPUs. They share if the host has too few."""
    order = [place.cpu for place in places()]
    return [order[cpu % len(order)] for cpu in range(count)]
