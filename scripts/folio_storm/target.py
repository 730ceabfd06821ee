# SPDX-License-Identifier: GPL-2.0
"""Describes the kernel to run and the machine to run it on, and defines their options."""

import argparse
import glob
import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path

from .errors import UsageError
from .setup.source import SERIES, enclosing

MACHINES = ("vng", "uml", "host")
PATCHED = ("locked_bit", "handoff")
KERNELS = ("stock", "debug", *PATCHED, "minimal")
STDIN = Path("-")
# The file names that count as patches in a directory, or in a pattern that the shell expanded.
PATCH_NAME = re.compile(r"(?is)[^.].*\.(patch|diff|mbox|mbx|eml)(\.(gz|xz|bz2|zst))?")


@dataclass(frozen=True)
class Target:
    machine: str = "vng"
    kernel: str = "stock"
    series: str = SERIES
    kdir: Path | None = None
    source: Path | None = None
    patches: tuple[Path, ...] = ()
    configs: tuple[Path, ...] = ()
    cpus: int | None = None
    # The guest's memory in MiB. By default it grows with the number of CPUs.
    memory: int = 0
    emulate: bool = False
    append: tuple[str, ...] = ()
    arch: str = "x86_64"
    # Whether to build pause points into the kernel. They add a branch to every atomic operation.
    pause_points: bool = True
    # Whether to keep the machine's CONFIG_DEBUG_VM, which adds a read to every put.
    debug_vm: bool = True
    # For a git tree, either a range "A..B" or the revision to compare with.
    range: str | None = None
    baseline: str | None = None
    # Whether to leave out a git tree's uncommitted changes.
    committed: bool = False
    # Whether a series may lack some of its parts.
    incomplete: bool = False
    # The number of NUMA nodes. By default the guest mirrors the host's nodes.
    nodes: int | None = None
    # Whether to build in the tracepoints that the tracker needs, and the features that loads use.
    tracked: bool = False
    # NAME=VALUE arguments for the kernel's make. They must affect the compilation of only a few
    # files.
    make_variables: tuple[str, ...] = ()
    # The parts of the series to leave out.
    skip: tuple[int, ...] = ()
    # The only diffs of `patches` to apply, in this order. The diffs are numbered from 1.
    pick: tuple[int, ...] = ()
    # Whether the user named `series`. If so, no other series is substituted when Debian drops it.
    exact_series: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if self.machine not in MACHINES or self.kernel not in KERNELS:
            raise UsageError(
                f"either the machine '{self.machine}' or the kernel '{self.kernel}' is unknown. "
                f"The machines are {', '.join(MACHINES)}, and the kernels are {', '.join(KERNELS)}"
            )
        builds = self.source or self.patches or self.configs or self.series != SERIES
        if self.range and self.baseline:
            raise UsageError(
                "--range already sets the baseline, so it cannot be used with --baseline"
            )
        if self.range and not re.fullmatch(r"((?!\.\.).)*\.\.\.?((?!\.\.).)*", self.range):
            raise UsageError(f"'{self.range}' is not a range such as origin/master..HEAD")
        if (self.range or self.baseline) and not self.source:
            raise UsageError(
                "--range and --baseline need a git tree. Run the command in a kernel git tree, or "
                "name one with --source"
            )
        if self.kdir and (builds or self.kernel != "stock"):
            raise UsageError(
                "--kdir names a kernel that is already built, so it cannot be used with "
                "--kernel, --series, --source, --patch or --config"
            )
        if self.machine == "host" and (
            builds or self.kernel != "stock" or self.cpus or self.append or self.emulate
        ):
            raise UsageError(
                "--machine host uses the running kernel, so it cannot be used with --kernel, "
                "--series, --source, --patch, --config, --cpus, --append or --emulate"
            )
        if self.arch != "x86_64" and self.machine != "vng":
            raise UsageError(f"--arch {self.arch} runs only under QEMU, so it needs --machine vng")
        if (self.nodes or 1) > 1 and (self.machine, self.arch) != ("vng", "x86_64"):
            raise UsageError("--nodes needs --machine vng and an x86-64 kernel")
        if (self.nodes or 1) > self.cpu_count:
            raise UsageError(
                f"--nodes {self.nodes} needs a CPU for each node. Use --cpus {self.nodes} or more"
            )
        if not self.memory:
            object.__setattr__(self, "memory", default_memory(self.cpu_count))
        for word in self.append:
            # Allow printable ASCII, except for the quotes that the kernel and virtme-ng interpret.
            if not re.fullmatch(r"\w[!#-_a-~]*", word):
                raise UsageError(
                    f"'{word}' cannot be passed as a kernel command-line parameter. "
                    "A parameter must be ASCII, start with a letter, a digit or '_', and contain "
                    "no space, double quote or backquote"
                )

    @property
    def kbuild_arch(self) -> str:
        return "um" if self.machine == "uml" else self.arch

    @property
    def is_ours(self) -> bool:
        """Whether the kernel is Debian's source with no patches other than the project's."""
        return not (self.patches or self.source or self.kdir or self.machine == "host")

    @property
    def cpu_count(self) -> int:
        """The guest's CPUs: as requested, or else as many as the host has, and at least two."""
        return self.cpus or min(max(2, len(os.sched_getaffinity(0))), self.default_cpu_limit)

    @property
    def default_cpu_limit(self) -> int:
        """The CONFIG_NR_CPUS of the kernels that the project builds."""
        return 64 if self.machine == "uml" else 512

    @classmethod
    def from_args(cls, args: argparse.Namespace, here: bool = False) -> "Target":
        """Returns the target that the command-line options describe.

        With `here`, --range or --baseline, the default source is the kernel tree that contains the
        current directory.
        """
        given = {it.name: getattr(args, it.name, None) for it in fields(cls)}
        values = {name: value for name, value in given.items() if value is not None}
        for name in values.keys() & {"patches", "configs", "append", "skip", "pick"}:
            values[name] = tuple(values[name])
        if values.keys() & {"skip", "pick"} and not values.get("patches"):
            raise UsageError("--skip and --pick choose among patches, but no patch was given")
        elsewhere = values.keys() & {"source", "kdir", "series"} or values.get("machine") == "host"
        if (here or values.keys() & {"range", "baseline"}) and not elsewhere:
            values["source"] = enclosing_tree()
        return cls(**values, exact_series="series" in values)


def default_memory(cpus: int) -> int:
    """Returns a guest's default memory in MiB.

    That is 1 GiB for up to four CPUs. Each further CPU adds 128 MiB, up to half the host's memory.
    """
    host = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
    return max(1024, min(512 + 128 * cpus, host // 2))


def enclosing_tree() -> Path | None:
    """Returns the top of the kernel tree that contains the current directory, if there is one."""
    return enclosing(Path.cwd())


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number above 0")
    return int(text)


def numbers(text: str) -> list[int]:
    """Parses a list of numbers and ranges, such as 1,3 or 2-4."""
    found: list[int] = []
    for word in re.split(r"[,\s]+", text.strip(", ")):
        span = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4})|/\d+)?", word)
        if not span or not 0 < int(span[1]) <= int(span[2] or span[1]):
            raise argparse.ArgumentTypeError(
                f"'{text}' is not a list of positive numbers, such as 2 or 1,3-5"
            )
        found += range(int(span[1]), int(span[2] or span[1]) + 1)
    return found


def mebibytes(text: str) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([MGT])(?:I?B)?)?", text.upper())
    size = int(float(found[1]) * 1024 ** "MGT".index(found[2] or "M")) if found else 0
    if not size:
        raise argparse.ArgumentTypeError(f"'{text}' is not a size such as 512M or 4G")
    return size


def existing(text: str) -> Path:
    if not os.path.exists(text):
        raise argparse.ArgumentTypeError(f"'{text}' does not exist")
    return Path(text).resolve()


def patch_source(text: str) -> Path:
    """Parses the name of a file, directory, pattern or pipe of patches.

    The path is not resolved, because a pipe's resolved path cannot be opened.
    """
    if text != "-" and not os.path.exists(text) and not glob.glob(text):
        raise argparse.ArgumentTypeError(f"'{text}' does not exist")
    return STDIN if text == "-" else Path(text).absolute()


def _series(text: str) -> str:
    if not re.fullmatch(r"\d+\.\d+", text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a Linux series such as {SERIES}")
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the options of every command that needs a kernel. Values not given are None."""
    add = parser.add_argument_group("kernel and machine").add_argument
    add(
        "--machine",
        choices=MACHINES,
        help="where to run: virtme-ng (default), User-Mode Linux, or the host's running kernel",
    )
    add("--kernel", choices=KERNELS, help="which kernel to build (default: stock)")
    add(
        "--tracked",
        action="store_true",
        help="build the kernel with the options that `track` needs",
    )
    add("--series", type=_series, help=f"the Linux series to get from Debian (default: {SERIES})")
    add(
        "--source",
        type=existing,
        metavar="DIR|TARBALL",
        help="use this kernel source instead of Debian's",
    )
    add("--kdir", type=existing, metavar="DIR", help="use the kernel that is already built in DIR")
    add(
        "--range",
        metavar="A..B",
        help="in a git tree, use commit B, and compare it with the merge base of A and B",
    )
    add(
        "--baseline",
        metavar="REV",
        help=(
            "in a git tree, compare with REV (default: HEAD; for check, the merge base with the "
            "upstream branch)"
        ),
    )
    add("--committed", action="store_true", help="in a git tree, ignore uncommitted changes")
    add(
        "--patch",
        dest="patches",
        action="append",
        type=patch_source,
        metavar="PATCH",
        help="apply a diff, an mbox or a directory of them; - means standard input (repeatable)",
    )
    add(
        "--incomplete",
        action="store_true",
        help="apply a series even if parts or prerequisites are missing",
    )
    add(
        "--skip",
        action="extend",
        type=numbers,
        metavar="N",
        help="leave out part N of the series; N may be a list such as 1,3-5",
    )
    add(
        "--pick",
        action="extend",
        type=numbers,
        metavar="N",
        help="apply only the diffs with these numbers, in this order, as in 2,1",
    )
    add(
        "--config",
        dest="configs",
        action="append",
        type=existing,
        metavar="FILE",
        help="add a kernel config fragment (repeatable)",
    )
    add(
        "--cpus",
        type=positive,
        metavar="N",
        help="the number of guest CPUs (default: as many as the host has)",
    )
    add(
        "--memory",
        type=mebibytes,
        metavar="SIZE",
        help="the guest's memory, such as 512M or 4G (default: 1G, or more with over four CPUs)",
    )
    add(
        "--nodes",
        type=positive,
        metavar="N",
        help="the number of guest NUMA nodes (default: mirror the host's nodes)",
    )
    add("--emulate", action="store_true", help="emulate the guest even if KVM is available")
    add(
        "--append",
        action="append",
        metavar="PARAMETER",
        help="add a kernel command-line parameter (repeatable)",
    )
    add(
        "--no-sandbox",
        action="store_true",
        help="run the tree's Makefiles and code without confining them in bubblewrap",
    )
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object per line")
    add(
        "--results",
        type=Path,
        metavar="DIR",
        help="save logs and results in DIR (default: a new directory in the cache)",
    )
