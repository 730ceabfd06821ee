# SPDX-License-Identifier: GPL-2.0
"""The KUnit suites, on each machine, architecture and series that the module supports."""

from dataclasses import replace
from pathlib import Path

import pytest
from storms import conclusive

from folio_storm.build import module
from folio_storm.commands import kunit
from folio_storm.target import Target

SMALL = Path(__file__).with_name("small.config")
slow = pytest.mark.slow


def check(report):
    assert report.passed, "\n".join([report.text, *report.errors])
    assert all(name.startswith("folio_storm_") for name in report.tests)


def test_kunit(target, results_folder):
    check(kunit.run(target, results_folder))


@pytest.mark.parametrize(
    "other",
    [
        pytest.param(Target("uml"), id="uml"),
        pytest.param(Target("uml", series="7.2", configs=(SMALL,)), id="linux-7.2", marks=slow),
        pytest.param(Target(arch="arm64"), id="arm64", marks=slow),
    ],
)
def test_kunit_elsewhere(other, results_folder):
    check(kunit.run(replace(other, cpus=2), results_folder))


@slow
def test_a_kernel_without_kunit_or_inline_helpers(new_guest, cli):
    guest = new_guest(machine="uml", kernel="minimal")
    assert not guest.kernel.has("KUNIT")
    assert not guest.kernel.has("RUST_INLINE_HELPERS")
    assert conclusive(guest, protocol="handoff", workload="churn")["verdict"] == "pass"
    done = cli("kunit", "--machine", "uml", "--kernel", "minimal")
    assert (done.returncode, "no CONFIG_KUNIT=y" in done.stderr) == (3, True)


@slow
def test_a_module_built_with_plain_calls(new_guest):
    guest = new_guest(machine="uml", kernel="stock", load=False)
    guest.insmod(module.build(guest.kernel, module.SOURCE, "FOLIO_STORM_INLINE=n"))
    result = conclusive(guest, protocol="handoff", workload="churn")
    assert (result["verdict"], result["inlined"]) == ("pass", False)
