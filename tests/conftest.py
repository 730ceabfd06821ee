# SPDX-License-Identifier: GPL-2.0
"""Guests for every test directory, and the options that choose their machine and kernel."""

import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import parts
import pytest

from folio_storm import results
from folio_storm.guest import Guest
from folio_storm.target import KERNELS, Target

LAUNCHER = Path(__file__).resolve().parent.parent / "scripts/folio-storm"


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too")
    parser.addoption("--part", choices=parts.SLOW, help="run only the slow tests of this part")
    parser.addoption("--machine", choices=("vng", "uml"), default="vng", help="the guests' machine")
    parser.addoption("--kernel", choices=KERNELS, default="stock", help="the guests' kernel")
    parser.addoption("--emulate", action="store_true", help="do not use KVM")


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        is_slow = item.get_closest_marker("slow") is not None
        if part := config.getoption("--part"):
            return is_slow and parts.owner(item.nodeid) == part
        return not is_slow or config.getoption("--slow")

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


def pytest_unconfigure(config):
    """Ends the output with a line that a CI system can read."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and reporter.stats and not config.getoption("collectonly"):
        ids = {
            kind: {report.nodeid for report in reporter.stats.get(kind, [])}
            for kind in ("passed", "failed", "error")
        }
        failed = ids["failed"] | ids["error"]
        print(f"{len(ids['passed'] - failed)} passed, {len(failed)} failed")


@pytest.fixture(scope="session")
def target(pytestconfig):
    """The kernel and the machine that --machine, --kernel and --emulate ask for."""
    option = pytestconfig.getoption
    return Target(option("--machine"), option("--kernel"), cpus=2, emulate=option("--emulate"))


@pytest.fixture(scope="session")
def results_folder():
    return results.folder("test")


@pytest.fixture(scope="session")
def shared_guests():
    guests = {}
    yield guests
    for guest in guests.values():
        guest.close()


@pytest.fixture(scope="module", autouse=True)
def no_idle_guests(request, shared_guests):
    """Ends the shared guests before a file that uses none, since an idle guest costs CPU time."""
    tests = [it for it in request.session.items if it.module is request.module]
    if not any("guest_pool" in it.fixturenames for it in tests):
        while shared_guests:
            shared_guests.popitem()[1].close()


@pytest.fixture(scope="module")
def guest_pool(shared_guests, results_folder):
    """get(target) returns the shared guest of that target, and boots it if it is not running.

    Only the guests that a test file has used stay up for the next file.
    """
    used = set()

    def get(target):
        used.add(target)
        if target not in shared_guests or not shared_guests[target].alive:
            shared_guests[target] = Guest(target, results_folder).__enter__()
        return shared_guests[target]

    yield get
    for target in shared_guests.keys() - used:
        shared_guests.pop(target).close()


def _lend(guest):
    yield guest
    try:
        guest.check()
    except Exception:
        # Some warnings print only once, so the next test needs a fresh kernel.
        guest.close()
        raise


@pytest.fixture
def guest(guest_pool, target):
    """The shared guest, with the module loaded. Leave it as you found it, or close() it."""
    yield from _lend(guest_pool(target))


@pytest.fixture
def uml_guest(guest_pool, target):
    """The shared guest on User-Mode Linux. It has the stock kernel, unless --machine is uml."""
    uml = target if target.machine == "uml" else Target("uml", cpus=2)
    yield from _lend(guest_pool(uml))


@pytest.fixture
def new_guest(target, results_folder):
    """new_guest(load=True, kunit=False, **fields of Target) boots a guest for this test alone."""
    with ExitStack() as stack:

        def boot(load=True, kunit=False, **fields):
            guest = Guest(replace(target, **fields), results_folder, load=load, kunit=kunit)
            return stack.enter_context(guest)

        yield boot


@pytest.fixture(scope="session")
def cli():
    """cli(*words) runs the host command and returns the finished process."""

    def run(*words, env=None, **options):
        return subprocess.run(
            [sys.executable, LAUNCHER, *map(str, words)],
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
            **({} if "input" in options else {"stdin": subprocess.DEVNULL}) | options,
        )

    return run
