# SPDX-License-Identifier: GPL-2.0
"""Pins each guest CPU to a host CPU of its own."""

import os
from collections.abc import Sequence

from ..guest import Guest


def pin(guest: Guest, order: Sequence[int]) -> str | None:
    """Pins guest CPU n to host CPU order[n]. Returns the reason if that is not possible."""
    count = guest.target.cpu_count
    if count > len(order):
        return f"the guest has {count} CPUs and the host has {len(order)}, so they take turns"
    threads = guest.cpu_threads()
    if len(threads) != count or len(set(threads)) != count:
        return "the host thread that runs each guest CPU could not be found"
    try:
        for thread, cpu in zip(threads, order, strict=False):
            os.sched_setaffinity(thread, {cpu})
    except OSError as error:
        return f"the host refused to set the CPU affinity: {error.strerror}"
    return None
