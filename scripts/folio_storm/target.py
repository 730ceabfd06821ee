# SPDX-License-Identifier: GPL-2.0
"""Which kernel to run and on what, and the command-line options that say so."""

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
# The files that count as patches in a folder, or in what the shell made of a pattern.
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
    # In MiB. By default it grows with the CPUs.
    memory: int = 0
    emulate: bool = False
    append: tuple[str, ...] = ()
    arch: str = "x86_64"
    # Pause points inside the kernel's own functions cost a branch in every atomic operation.
    pause_points: bool = True
    # Whether to keep the machine's CONFIG_DEBUG_VM, which adds a read to every put.
    debug_vm: bool = True
    # Of a git tree: "A..B", or else the revision to compare with.
    range: str | None = None
    baseline: str | None = None
    # Whether to leave out a git tree's uncommitted changes.
    committed: bool = False
    # Whether a series may lack some of its parts.
    incomplete: bool = False
    # NUMA nodes. By default the guest mirrors the host's.
    nodes: int | None = None
    # Whether to build in the tracepoints that the tracker needs, and what its loads use.
    tracked: bool = False
    # NAME=VALUE words for the kernel's make. They may change how only a few files are compiled.
    make_variables: tuple[str, ...] = ()
    # The parts of the series to leave out.
    skip: tuple[int, ...] = ()
    # Of the diffs in `patches`, counted from 1, the only ones to apply, in this order.
    pick: tuple[int, ...] = ()
    # Whether it is an error if Debian has dropped `series`, even though that is the default.
    exact_series: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if self.machine not in MACHINES or self.kernel not in KERNELS:
            raise UsageError(f"no machine '{self.machine}' with a kernel '{self.kernel}'")
        builds = self.source or self.patches or self.configs or self.series != SERIES
        if self.range and self.baseline:
            raise UsageError("--range has a baseline of its own: drop --baseline")
        if self.range and not re.fullmatch(r"((?!\.\.).)*\.\.\.?((?!\.\.).)*", self.range):
            raise UsageError(f"'{self.range}' is not a range such as origin/master..HEAD")
        if (self.range or self.baseline) and not self.source:
            raise UsageError("--range and --baseline need a git tree: run in one, or use --source")
        if self.kdir and (builds or self.kernel != "stock"):
            raise UsageError(
                "--kdir names a kernel that is built already: "
                "drop --kernel, --series, --source, --patch and --config"
            )
        if self.machine == "host" and (
            builds or self.kernel != "stock" or self.cpus or self.append or self.emulate
        ):
            raise UsageError("--machine host uses the running kernel, and takes only --kdir")
        if self.arch != "x86_64" and self.machine != "vng":
            raise UsageError(f"--arch {self.arch} runs only under QEMU")
        if (self.nodes or 1) > 1 and (self.machine, self.arch) != ("vng", "x86_64"):
            raise UsageError("--nodes needs --machine vng, on x86-64")
        if (self.nodes or 1) > self.cpu_count:
            raise UsageError(f"--nodes {self.nodes} needs at least as many --cpus")
        if not self.memory:
            object.__setattr__(self, "memory", default_memory(self.cpu_count))
        for word in self.append:
            # Printable ASCII, less the quotes that the kernel and virtme-ng act on.
            if not re.fullmatch(r"\w[!#-_a-~]*", word):
                raise UsageError(f"the kernel's command line cannot take '{word}' as one word")

    @property
    def kbuild_arch(self) -> str:
        return "um" if self.machine == "uml" else self.arch

    @property
    def is_ours(self) -> bool:
        """Whether the kernel's code is Debian's, with no patch but our own."""
        return not (self.patches or self.source or self.kdir or self.machine == "host")

    @property
    def cpu_count(self) -> int:
        """As asked, or the host's CPUs: at least the two that a race needs."""
        return self.cpus or min(max(2, len(os.sched_getaffinity(0))), self.default_cpu_limit)

    @property
    def default_cpu_limit(self) -> int:
        """The CONFIG_NR_CPUS of our kernels."""
        return 64 if self.machine == "uml" else 512

    @classmethod
    def from_args(cls, args: argparse.Namespace, here: bool = False) -> "Target":
        """With `here`, --range or --baseline, the source is by default the tree that we are in."""
        given = {it.name: getattr(args, it.name, None) for it in fields(cls)}
        values = {name: value for name, value in given.items() if value is not None}
        for name in values.keys() & {"patches", "configs", "append", "skip", "pick"}:
            values[name] = tuple(values[name])
        if values.keys() & {"skip", "pick"} and not values.get("patches"):
            raise UsageError("--skip and --pick choose among patches, and none was given")
        elsewhere = values.keys() & {"source", "kdir", "series"} or values.get("machine") == "host"
        if (here or values.keys() & {"range", "baseline"}) and not elsewhere:
            values["source"] = enclosing_tree()
        return cls(**values, exact_series="series" in values)


def default_memory(cpus: int) -> int:
    """In MiB: 1 GiB up to four CPUs and 128 MiB for each beyond, within half of the host's."""
    host = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
    return max(1024, min(512 + 128 * cpus, host // 2))


def enclosing_tree() -> Path | None:
    """The top of the kernel tree that the current directory is in."""
    return enclosing(Path.cwd())


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number above 0")
    return int(text)


def numbers(text: str) -> list[int]:
    """Such as 1,3 or 2-4."""
    found: list[int] = []
    for word in re.split(r"[,\s]+", text.strip(", ")):
        span = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4})|/\d+)?", word)
        if not span or not 0 < int(span[1]) <= int(span[2] or span[1]):
            raise argparse.ArgumentTypeError(
                f"'{text}' is not numbers from 1 on, such as 2 or 1,3-5"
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
    """For a file, folder, pattern or pipe of patches. A pipe's path does not survive resolving."""
    if text != "-" and not os.path.exists(text) and not glob.glob(text):
        raise argparse.ArgumentTypeError(f"'{text}' does not exist")
    return STDIN if text == "-" else Path(text).absolute()


def _series(text: str) -> str:
    if not re.fullmatch(r"\d+\.\d+", text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a series such as {SERIES}")
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options of every command that needs a kernel. Those not given are None."""
    add = parser.add_argument_group("kernel and machine").add_argument
    add("--machine", choices=MACHINES, help="virtme-ng (default), User-Mode Linux or this kernel")
    add("--kernel", choices=KERNELS, help="which kernel to build (default: stock)")
    add("--tracked", action="store_true", help="build the kernel that the tracker and loads need")
    add("--series", type=_series, help=f"the Linux series to get from Debian (default: {SERIES})")
    add("--source", type=existing, metavar="DIR|TARBALL", help="build from this source")
    add("--kdir", type=existing, metavar="DIR", help="use this built tree as it is")
    add("--range", metavar="A..B", help="of a git tree: take B, and compare it with A")
    add("--baseline", metavar="REV", help="of a git tree: compare with this (default: HEAD)")
    add("--committed", action="store_true", help="of a git tree: leave out uncommitted changes")
    add(
        "--patch",
        dest="patches",
        action="append",
        type=patch_source,
        metavar="PATCH",
        help="apply a diff, an mbox or a folder of them; - is standard input",
    )
    add(
        "--incomplete", action="store_true", help="apply a series that lacks parts or prerequisites"
    )
    add("--skip", action="extend", type=numbers, metavar="N", help="leave out part N of the series")
    add(
        "--pick",
        action="extend",
        type=numbers,
        metavar="N",
        help="apply just these of the diffs given, in this order",
    )
    add(
        "--config",
        dest="configs",
        action="append",
        type=existing,
        metavar="FILE",
        help="add a config fragment",
    )
    add("--cpus", type=positive, metavar="N", help="the guest's CPUs (default: the host's)")
    add("--memory", type=mebibytes, metavar="SIZE", help="as 512M or 4G (default: by the CPUs)")
    add("--nodes", type=positive, metavar="N", help="the guest's NUMA nodes (default: the host's)")
    add("--emulate", action="store_true", help="do not use KVM")
    add("--append", action="append", metavar="WORD", help="add to the kernel's command line")
    add("--no-sandbox", action="store_true", help="run the tree's code without confining it")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object a line")
    add("--results", type=Path, metavar="DIR", help="keep logs here (default: in the cache)")
