# SPDX-License-Identifier: GPL-2.0
"""The parts of `make test-all`, and the slow tests that belong to each.

Tests that need the same kernels are in the same part or in neighbouring ones, so that a part
builds few kernels and ends within an hour on 2 cores.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Part:
    name: str
    about: str
    # The part runs the slow tests whose IDs start with one of these.
    prefixes: tuple[str, ...] = ()
    # A part without prefixes instead runs pytest with these arguments.
    arguments: tuple[str, ...] = ()

    @property
    def pytest_arguments(self):
        return ["--part", self.name] if self.prefixes else list(self.arguments)


def _guest(*names):
    return tuple(f"tests/guest/test_{name}" for name in names)


def _host(*names):
    return tuple(f"tests/host/test_{name}" for name in names)


PARTS = (
    Part("quick", "what `make test` runs"),
    Part("host", "every C patch through `check`, and other tests without a guest", ("tests/",)),
    Part("guests", "long storms, large guests and installing", ("tests/guest/",)),
    Part(
        "models",
        "loom at its full depth, herd7 on every ordering, the fuzzer and the matrix",
        ("tests/loom/", "tests/litmus/", "tests/fuzz/", *_guest("matrix.py")),
    ),
    Part("tracker", "the tracker and its planted bugs", _guest("track.py", "tracker.py")),
    Part(
        "tracker-quiet",
        "the tracker on handoff, under the mm selftests and under stress-ng",
        _guest("track.py::test_other_peoples_tests", "track.py::test_the_handoff_kernel"),
    ),
    Part(
        "full",
        "`check --full` on x86-64, and the manual's slow examples",
        (*_guest("full.py"), *_host("manual.py")),
    ),
    Part("full-uml", "`check --full` on User-Mode Linux", _guest("full_uml.py")),
    Part("patched", "the locked_bit and handoff kernels", _guest("patched_kernels.py")),
    Part("selftests", "the mm selftests on those kernels and on stock", _guest("mm_selftests.py")),
    Part(
        "benchmarks",
        "the kernels without pause points that benchmarks use",
        (
            *_host("fast_path.py"),
            *_guest("bench.py::test_an_emulated_guest"),
            *_guest("callers.py::test_without_pause_points", "replay.py::test_a_pause_that_cannot"),
        ),
    ),
    Part("ports", "KUnit on arm64, on Linux 7.2 and on a minimal kernel", _guest("kunit.py")),
    Part(
        "faults",
        "failed allocations and broken primitives, under KASAN and lockdep",
        _guest("broken_kernel.py", "faults.py::test_failure_of_each"),
    ),
    Part(
        "debug",
        "the guest tests of `make test` again, under KASAN and lockdep",
        arguments=("--kernel", "debug", "tests/guest"),
    ),
)
# The names of the parts that consist of slow tests.
SLOW = [part.name for part in PARTS if part.prefixes]


def owner(test_id):
    """Returns the name of the part that runs a slow test. The longest prefix decides."""
    claims = [(it, part.name) for part in PARTS for it in part.prefixes if test_id.startswith(it)]
    return max(claims, key=lambda claim: len(claim[0]))[1]
