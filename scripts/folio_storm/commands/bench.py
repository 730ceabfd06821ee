# SPDX-License-Identifier: GPL-2.0
"""folio-storm bench"""

import argparse
import os
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from .. import cache, results, target
from ..bench import ops, runner, saved, summary, text, topology
from ..bench.model import Bench, Machine, Suite, printable
from ..bench.suites import SUITES, Setting, add_controls
from ..build import vocabulary
from ..errors import Exit, UsageError, unknown
from ..guest import machines
from ..patches import change
from ..setup import venv
from ..steps import say
from ..target import PATCHED, Target, positive

HELP = "measure protocols or kernels against each other, with confidence intervals"

# The module's keys that a benchmark sets itself, each with what the user should use instead.
RESERVED_KEYS = {
    "protocol": "--protocols",
    "workload": "--workloads",
    "threads": "--threads",
    "duration_ms": "--duration",
    "warmup_ms": "--warmup",
    "cpus": "taskset on this command",
}

# The time limit of a table that is given a --precision, if its suite has no limit of its own.
LIMIT_SECONDS = 60
# Threads that share a CPU need a run of many time slices.
CROWDED_MS = 120
# The options that describe a guest. `bench ops` boots none, so it refuses them.
GUEST_OPTIONS = ("machine", "kdir", "baseline_kdir", "cpus", "memory", "nodes", "emulate")


def _names(words: str) -> list[str]:
    names = words.split(",")
    if not all(name.isidentifier() for name in names):
        raise argparse.ArgumentTypeError(f"'{words}' is not a comma-separated list of names")
    return list(dict.fromkeys(names))


def _counts(words: str) -> list[int]:
    return sorted(set(map(positive, words.split(","))))


def _milliseconds(word: str) -> int:
    return 0 if word == "0" else positive(word)


def _confidence(word: str) -> float:
    try:
        if 50 <= float(word) < 100:
            return float(word) / 100
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{word}' is not a percentage from 50 to below 100")


def _precision(word: str) -> float:
    with suppress(ValueError):
        if 0 < (percent := float(word.removesuffix("%"))) < 100:
            return percent / 100
    raise argparse.ArgumentTypeError(f"'{word}' is not a percentage above 0 and below 100")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words",
        nargs="*",
        metavar="SUITE|KEY=VALUE",
        help=f"the suites to run, from {', '.join(SUITES)} (default: sweep); a KEY=VALUE is "
        "passed to each of the sweep's storms",
    )
    add = parser.add_argument_group("what to measure").add_argument
    add(
        "--protocols",
        type=_names,
        metavar="A,B",
        help="the protocols that the sweep compares; the first is the baseline",
    )
    add("--workloads", type=_names, metavar="A,B", help="the workloads that the sweep runs")
    add(
        "--threads",
        type=_counts,
        metavar="N,N",
        help="the numbers of threads to measure (default: from 1 to the number of CPUs)",
    )
    add(
        "--repeats",
        type=positive,
        metavar="N",
        help="run each case this many times (default: set by the suite)",
    )
    add(
        "--precision",
        type=_precision,
        metavar="PERCENT",
        help="run until each confidence interval is within this percentage of its ratio "
        "(default: set by the suite)",
    )
    add(
        "--time-limit",
        type=positive,
        metavar="SECONDS",
        help="stop a table after this time, even if it has not reached its precision",
    )
    add("--only", metavar="TEXT", help="run only the tables whose titles contain TEXT")
    add(
        "--duration",
        type=positive,
        metavar="MS",
        help="the length of each run (default: set by the suite)",
    )
    add(
        "--warmup",
        type=_milliseconds,
        metavar="MS",
        help="the untimed warm-up before each run (default: set by the suite)",
    )
    add(
        "--baseline-kdir",
        type=target.existing,
        metavar="DIR",
        help="a built kernel to use as the baseline for --kdir",
    )
    add(
        "--confidence",
        type=_confidence,
        metavar="PERCENT",
        help="the confidence level of the intervals (default: 95)",
    )
    add("--label", type=printable, help="a title for the tables and plots")
    add = parser.add_argument_group("saved results").add_mutually_exclusive_group().add_argument
    add(
        "--show",
        type=Path,
        metavar="SAVED",
        help="make the tables, CSV and plots of a saved result again",
    )
    add("--compare", type=Path, nargs=2, metavar=("OLD", "NEW"), help="compare two saved results")
    target.add_arguments(parser)


def choose_machine(args: argparse.Namespace) -> Target:
    chosen = replace(Target.from_args(args), pause_points=False, debug_vm=False)
    return machines.native(chosen, args)


def rivals(chosen: Target, baseline_kdir: Path | None) -> dict[str, Target]:
    """Returns the kernels to compare, by name, with the baseline first."""
    if chosen.kdir or baseline_kdir:
        if not (chosen.kdir and baseline_kdir):
            raise UsageError("to compare built kernels, give both --baseline-kdir and --kdir")
        return {"baseline": replace(chosen, kdir=baseline_kdir), "kdir": chosen}
    # Build every kernel on the patches' base commit, so that only the patches make a difference.
    chosen = change.at_base(chosen)
    plain = replace(chosen, kernel="stock", patches=())
    found = {"source" if chosen.source else "stock": plain}
    if base := change.baseline(plain):
        found = {"baseline": base} | found
    elif chosen == plain:
        return found | {name: replace(plain, kernel=name) for name in PATCHED}
    if chosen.kernel != "stock":
        found[chosen.kernel] = replace(chosen, patches=())
    return found | {"patched": chosen} if chosen.patches else found


def _suite_names(args: argparse.Namespace) -> list[str]:
    return [word for given in args.words for word in given.split() if "=" not in word] or ["sweep"]


def _choose_tree(args: argparse.Namespace) -> Target:
    """Returns the tree for `bench ops`, which is chosen as it is for `check`."""
    if set(_suite_names(args)) & SUITES.keys() != {"ops"}:
        raise UsageError("ops runs on the host, and the other suites in a guest: run ops by itself")
    for name in (name for name in GUEST_OPTIONS if getattr(args, name)):
        raise UsageError(f"ops boots no kernel: drop --{name.replace('_', '-')}")
    if args.kernel not in (None, "stock", *PATCHED):
        raise UsageError(f"ops compares source, and --kernel {args.kernel} is only a config")
    if max(args.threads or [1]) > ops.MOST_THREADS:
        raise UsageError(f"ops takes at most {ops.MOST_THREADS} threads")
    return Target.from_args(args, here=True)


def _share_memory(chosen: Target, guests: int) -> Target:
    """Reduces the default memory, so that all the `guests` fit in half of the host's memory."""
    host = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
    return replace(chosen, memory=min(chosen.memory, max(256, host // 2 // guests)))


def _adjust(suite: Suite, args: argparse.Namespace, cpus: int) -> None:
    if args.only:
        titles = [block.title for block in suite.blocks]
        suite.blocks = [block for block in suite.blocks if args.only in block.title]
        if not suite.blocks:
            raise UsageError(
                f"no table of {suite.name} has '{args.only}' in its title. "
                f"The titles are: {'; '.join(titles)}"
            )
    add_controls(suite)
    if any(case.threads > cpus and case.program == "module" for case in suite.cases):
        suite.duration_ms = max(suite.duration_ms, CROWDED_MS)
    suite.repeats = args.repeats or suite.repeats
    suite.duration_ms = args.duration or suite.duration_ms
    suite.warmup_ms = suite.warmup_ms if args.warmup is None else args.warmup
    if args.precision or args.repeats:
        for block in suite.blocks:
            block.precision = args.precision
    if any(block.precision for block in suite.blocks):
        suite.limit_s = args.time_limit or suite.limit_s or LIMIT_SECONDS
    elif args.time_limit:
        raise UsageError(
            f"--time-limit needs a --precision, because {suite.name} has a fixed number of runs"
        )
    else:
        suite.limit_s = None


def plan(
    args: argparse.Namespace, chosen: Target, machine: Machine
) -> tuple[list[Suite], dict[str, Target]]:
    keys = [word for given in args.words for word in given.split() if "=" in word]
    names = _suite_names(args)
    for name in set(names) - SUITES.keys():
        raise unknown("suite", name, SUITES)
    for key in {
        word.partition("=")[0].lower().replace("-", "_") for word in keys
    } & RESERVED_KEYS.keys():
        raise UsageError(f"bench sets '{key}' itself: use {RESERVED_KEYS[key]}")
    if (keys or args.protocols or args.workloads) and "sweep" not in names:
        raise UsageError("KEY=VALUE arguments, --protocols and --workloads are for the sweep only")
    vocabulary.check(" ".join(keys))
    vocabulary.check_values("protocol", args.protocols or ())
    vocabulary.check_values("workload", args.workloads or ())
    if args.repeats == 1:
        raise UsageError("--repeats must be at least 2: one run gives no confidence interval")
    booting = {"reads", "piggin"} & set(names)
    if chosen.machine == "host" and (booting or "switch" in names):
        raise UsageError("reads, piggin and switch boot kernels, so they cannot use --machine host")
    if args.baseline_kdir and not booting:
        raise UsageError("--baseline-kdir is for the suites reads and piggin")

    kernels = rivals(chosen, args.baseline_kdir) if booting or "ops" in names else {}
    if (booting or "switch" in names) and not args.memory:
        guests = max(len(kernels) + 1, len(PATCHED))
        chosen = _share_memory(chosen, guests)
        kernels = {name: _share_memory(it, guests) for name, it in kernels.items()}
    cpus = len(machine.cpus) if chosen.machine == "host" or "ops" in names else chosen.cpu_count
    marks = {first: name for name, first in machine.boundaries.items()}
    setting = Setting(
        machine=chosen.machine,
        cpus=cpus,
        memory_mib=chosen.memory,
        sweep=args.threads or topology.thread_counts(cpus, marks),
        few=args.threads or sorted({1, min(2, cpus), cpus}),
        kernels=list(kernels),
        protocols=args.protocols or (),
        workloads=args.workloads or (),
        keys=keys,
        duration_ms=args.duration,
    )
    suites = [SUITES[name](setting) for name in dict.fromkeys(names)]
    for suite in suites:
        _adjust(suite, args, cpus)
    if "ops" in names:
        return suites, kernels
    if "switch" in names:
        if booting and (chosen.patches or chosen.kdir):
            raise UsageError(
                "with --patch or --kdir, run the switch suite apart from reads and piggin"
            )
        kernels = {name: replace(chosen, kernel=name) for name in PATCHED} | kernels
    return suites, kernels | {"": chosen}


def _set_aside_outputs(folder: Path, suites: list[Suite]) -> None:
    for name in ("bench.txt", "bench.csv", *(f"{suite.name}.png" for suite in suites)):
        results.set_aside(folder / name)


def _draw(bench: Bench, suites: list[Suite], folder: Path) -> None:
    from ..bench import plots

    (folder / "bench.txt").write_text(text.bench_text(bench) + "\n", encoding="utf-8")
    for suite in suites:
        plots.suite(suite, bench, folder)


@contextmanager
def _folder(chosen: Path | None, own: Path | None = None) -> Iterator[Path]:
    """Locks and yields the results directory. Refuses it if it holds any benchmark except `own`."""
    folder = results.folder("bench", chosen)
    with cache.lock(f"bench-{cache.digest(str(folder.resolve()))}") if chosen else nullcontext():
        file = folder / saved.NAME
        if file.exists() and not (own and file.samefile(own)):
            raise UsageError(
                f"'{folder}' holds a benchmark already: choose another --results directory"
            )
        yield folder


def _measure(args: argparse.Namespace) -> int:
    on_host = "ops" in _suite_names(args)
    chosen = _choose_tree(args) if on_host else machines.fit(choose_machine(args))
    machine = ops.machine() if on_host else runner.machine(chosen)
    suites, kernels = plan(args, chosen, machine)
    with _folder(args.results) as folder:
        venv.require("scipy", "matplotlib")
        command = printable(shlex.join(["folio-storm", *sys.argv[1:]]))
        today = time.strftime("%Y-%m-%d")
        bench = Bench(args.label or "", command, today, args.confidence or 0.95, machine)
        bencher = (
            ops.Runner(machine, kernels) if on_host else runner.Runner(machine, kernels, folder)
        )
        bencher.prepare(suites)
        _set_aside_outputs(folder, suites)
        for suite in suites:
            bencher.measure(suite, bench.confidence)
            # Save each suite as it ends, so that an interruption loses only the current suite.
            bench.suites.append(suite)
            with results.keeping(f"the benchmark in {folder}"):
                saved.save(bench, folder)
                _draw(bench, [suite], folder)
    return _conclude(bench, folder, args.json)


def _conclude(bench: Bench, folder: Path, as_json: bool) -> int:
    if as_json:
        results.emit(saved.document(bench))
    else:
        print(text.bench_text(bench))
    say(f"the table, JSON, CSV and plots are in {folder}")
    return summary.status(bench)


def _show(args: argparse.Namespace) -> int:
    bench = saved.load(args.show)
    bench.confidence = args.confidence or bench.confidence
    bench.label = bench.label if args.label is None else args.label
    with _folder(args.results, own=saved.locate(args.show)) as folder:
        venv.require("scipy", "matplotlib")
        _set_aside_outputs(folder, bench.suites)
        if (folder / saved.NAME).exists():
            saved.write_csv(folder / "bench.csv", saved.records(bench))
        else:
            saved.save(bench, folder)
        _draw(bench, bench.suites, folder)
    return _conclude(bench, folder, args.json)


def _compare(args: argparse.Namespace) -> int:
    old, new = map(saved.load, args.compare)
    venv.require("scipy", "matplotlib")
    from ..bench import plots

    confidence = args.confidence or new.confidence
    changes, unmatched = summary.changes(old, new, confidence)
    if not changes:
        raise UsageError("the two results have no case in common")
    folder = results.folder("compare", args.results)
    records = saved.change_records(changes, old.machine.emulated or new.machine.emulated)
    table = text.comparison(old, new, changes, unmatched, confidence)
    with results.keeping(f"the comparison in {folder}"):
        for suffix in ("csv", "txt", "png"):
            results.set_aside(folder / f"compare.{suffix}")
        saved.write_csv(folder / "compare.csv", records)
        (folder / "compare.txt").write_text(table + "\n", encoding="utf-8")
        plots.comparison(old, new, changes, folder)
    if args.json:
        for record in records:
            results.emit(record)
    else:
        print(table)
    return Exit.PASS


def main(args: argparse.Namespace) -> int:
    if not (args.show or args.compare):
        return _measure(args)
    measuring = ("words", "protocols", "workloads", "threads", "repeats", "duration", "machine")
    if any(getattr(args, name) for name in (*measuring, "precision", "time_limit", "only")):
        raise UsageError("--show and --compare measure nothing: drop the suites and their options")
    return _show(args) if args.show else _compare(args)
