# SPDX-License-Identifier: GPL-2.0
"""The command `folio-storm track`."""

import argparse
import json
import shlex
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from .. import results, sarif, target
from ..build import kernel
from ..check import text
from ..check.case import Report
from ..check.full import passes, reruns, steps, tracking
from ..check.full.guests import Guests
from ..check.full.session import Job, Session
from ..check.full.steps import Planned
from ..errors import Exit, UsageError
from ..guest import Guest
from ..loads import program, selftests, table
from ..loads.comparison import Tested
from ..loads.program import Tally
from ..loads.table import Load
from ..patches import change
from ..races import explorer, findings
from ..track import overhead, subject
from ..track.findings import usual_fix
from ..track.subject import Subject
from ..track.tracker import Disturbance
from ..userspace import configs
from ..userspace.changes import Changed, Trees
from ..verdict import Verdict

HELP = "boot a kernel, and track every folio's references under built-in loads or your command"

# This equals MAX_DELAY_US in rust/text/track.rs.
MOST_DELAY_US = 2000


def _up_to(most: int, text: str) -> int:
    if not text.isdecimal() or int(text) > most:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from 0 to {most}")
    return int(text)


def _seconds(text: str) -> float:
    if not text.replace(".", "", 1).isdecimal() or float(text) > 86400:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number of seconds from 0 to 86400")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] [LOAD ...]\n       %(prog)s [options] -- COMMAND"
    add = parser.add_argument
    names = ", ".join(it.name for it in table.LOADS)
    suites = " and ".join(it.name for it in table.SUITES)
    add(
        "words",
        nargs="*",
        metavar="LOAD",
        help=f"any of {names} (default: all of these), or the slower suites {suites}",
    )
    add("--list", action="store_true", help="describe the loads")
    add("--benchmark", action="store_true", help="measure what the tracker costs")
    add(
        "--seed",
        type=partial(_up_to, 2**64 - 1),
        metavar="N",
        help="seed the spurious references and the delays (default: random)",
    )
    add(
        "--timeout",
        type=target.positive,
        default=600,
        metavar="SECONDS",
        help="the time limit for COMMAND (default: 600)",
    )
    add = parser.add_argument_group(
        "disturbances",
        "By default the loads run several times, with another disturbance in each pass. "
        "With any of these options they run once, with only the disturbances that you name.",
    ).add_argument
    add(
        "--seconds",
        type=_seconds,
        metavar="S",
        help="repeat each load for this long; for selftests, the time limit of each program",
    )
    add(
        "--spurious-every",
        type=partial(_up_to, 2**32 - 1),
        metavar="N",
        help="take a short-lived reference, as a PFN walker may, after one refcount access in N",
    )
    add(
        "--each-access",
        action="store_true",
        help="take such a reference at each refcount access of the changed code, in turn",
    )
    add(
        "--delay-us",
        type=partial(_up_to, MOST_DELAY_US),
        metavar="N",
        help="delay the changed code for up to N microseconds",
    )
    add(
        "--rival",
        action="store_true",
        help="have another process truncate and reclaim the loads' folios",
    )
    add("--faults", action="store_true", help="make some of the kernel's allocations fail")
    sarif.add_argument(parser)
    target.add_arguments(parser)


def _loads_or_script(args: argparse.Namespace) -> tuple[Sequence[Load], str | None]:
    if (words := args.after_dashes) is None:
        loads = table.named(args.words)
        if (args.rival or args.faults) and (suites := [it for it in loads if it in table.SUITES]):
            raise UsageError(f"--rival and --faults do not work with {suites[0].name}")
        return loads, None
    if not words or len(args.words) > len(words):
        raise UsageError("give either the names of loads, or a command after --")
    if args.rival or args.seconds is not None or args.benchmark:
        raise UsageError("--rival, --seconds and --benchmark are for loads, and not for a command")
    return (), words[0] if len(words) == 1 else shlex.join(words)


def _for_selftests(
    wanted: target.Target, args: argparse.Namespace, loads: Sequence[Load]
) -> target.Target:
    """Adds enough memory, and drops the movable zone unless a load needs it."""
    if not args.memory:
        wanted = replace(wanted, memory=max(wanted.memory, selftests.MEMORY))
    if table.HOTPLUG not in loads and selftests.NO_MOVABLE not in wanted.append:
        wanted = replace(wanted, append=(selftests.NO_MOVABLE, *wanted.append))
    return wanted


def _subject(
    wanted: target.Target, folder: Path
) -> tuple[Subject, Sequence[str], Sequence[Changed] | None]:
    """Builds the kernel, and returns it with its description and its changed functions.

    The changed functions are None if the kernel has no baseline.
    """
    if built := kernel.prebuilt(wanted):
        return subject.prebuilt(wanted), [f"the kernel in {built.dir}"], None
    judged = configs.resolve(wanted)
    if not judged.theirs.files:
        return subject.plain(wanted), judged.description, None
    (trees := Trees(wanted, judged)).compile()
    changed = tracking.functions(trees.compare({}).changed)
    return subject.patched(wanted, trees, changed, folder), judged.description, changed


def _run_command(script: str, faults: bool, timeout: int, guest: Guest) -> Tally:
    def show(_stream: int, data: bytes) -> None:
        # Standard output is for the result.
        sys.stderr.buffer.write(data)
        sys.stderr.buffer.flush()

    if faults:
        script = f"{program.FAULTS}echo 1 >/proc/self/make-it-fail\n{script}"
    status = guest.stream(script, show, timeout)
    return Tally(failure=f"it exited with status {status}" if status and not faults else None)


def _disturbance(args: argparse.Namespace) -> Disturbance:
    return Disturbance(
        args.spurious_every or 0, args.each_access, args.delay_us or 0, args.rival, args.faults
    )


def _tested(wanted: target.Target, changed: Sequence[Changed] | None) -> Tested:
    if changed is not None:
        return Tested.HAS_BASELINE
    is_stock = wanted.is_ours and wanted.kernel not in target.PATCHED
    return Tested.STOCK if is_stock else Tested.NO_BASELINE


def _suite_steps(
    args: argparse.Namespace, session: Session, tested: Tested, folder: Path
) -> Iterator[Planned]:
    """Yields a step for each suite that has run. It must be iterated only after the loads."""
    seconds, disturbed = args.seconds or 0, bool(_disturbance(args))
    for suite in list(session.programs):
        judge = partial(reruns.judge, session, suite, seconds, disturbed, tested, folder)
        yield f"results of {suite.name}", judge


def _plan(
    args: argparse.Namespace, session: Session, loads: Sequence[Load], script: str | None
) -> Iterator[Planned]:
    asked = _disturbance(args)
    if (asked.marked or asked.delay_us) and not session.subject.marks.units:
        raise UsageError("--each-access and --delay-us need a patch to code that handles pages")
    if not passes.is_possible(session, asked):
        raise UsageError("--faults needs a kernel with CONFIG_FAULT_INJECTION_DEBUG_FS=y")
    for load in loads:
        if not session.subject.kernel.has(load.needs):
            raise UsageError(f"the load {load.name} needs a kernel with CONFIG_{load.needs}=y")
    chosen = loads or tracking.possible(session, table.LOADS)
    if script is not None:
        run = partial(_run_command, script, args.faults, args.timeout)
        job = Job("the command", ["--", script], run, asked)
        return iter([("command", partial(passes.run, session, [job]))])
    has_options = asked or args.seconds is not None or args.spurious_every is not None
    if has_options or any(it in table.SUITES for it in chosen):
        jobs = [session.job(it, asked, args.seconds or 0) for it in chosen]
        return iter([("loads", partial(passes.run, session, jobs))])
    return passes.plan(session, chosen)


def _result(report: Report, described: Sequence[str], began: int) -> dict[str, object]:
    verdict = Verdict.of(failed=bool(report.violations), doubted=bool(report.doubts))
    found = [{"cure": usual_fix(it["kind"]), **it} for it in report.violations]
    reason = "; ".join(map(explorer.describe, report.doubts))
    return {
        "schema": 1,
        "kind": "track",
        "verdict": verdict,
        "reason": reason if verdict == Verdict.INCONCLUSIVE else None,
        "judged": list(described),
        "functions": [],
        "violations": {"total": len(found), "unknown": len(found), "list": found},
        "doubts": list(report.doubts),
        "notes": list(report.notes),
        **report.fields,
        "elapsed_ns": time.monotonic_ns() - began,
    }


def main(args: argparse.Namespace) -> int:
    if args.list:
        print(*(f"{it.name:<13} {it.about}" for it in (*table.LOADS, *table.SUITES)), sep="\n")
        return Exit.PASS
    began, (loads, script) = time.monotonic_ns(), _loads_or_script(args)
    wanted = change.from_fork_point(target.Target.from_args(args, here=True))
    if wanted.machine == "host" and script is None:
        raise UsageError("the loads overwrite RAM disks and take memory offline: give -- COMMAND")
    if table.SELFTESTS in loads:
        wanted = _for_selftests(wanted, args, loads)
    folder = results.folder("track", args.results)
    built, described, changed = _subject(wanted, folder)
    if args.benchmark:
        measured = overhead.measure(built, loads or table.LOADS, folder)
        results.record(folder, measured)
        print(json.dumps(measured) if args.json else overhead.text(measured))
        return Exit.PASS
    print(text.judged(described), file=sys.stderr if args.json else sys.stdout, flush=True)
    with Guests(built.target, built.kernel, folder, (), host_files=script is not None) as guests:
        session = tracking.begin(guests, wanted, built, changed or (), args.seed)
        planned = _plan(args, session, loads, script)
        if script is None:
            planned = tracking.with_progress(session, planned, changed, folder)
            planned = chain(planned, _suite_steps(args, session, _tested(wanted, changed), folder))
        made = steps.run(guests, tracking.until_failure(planned))
    lacking = [it.name for it in table.LOADS if not built.kernel.has(it.needs)]
    left_out = [f"the loads {', '.join(lacking)}"] if lacking and not args.words else []
    report = tracking.to_report(session, made, left_out)
    results.record(folder, result := _result(report, described, began))
    if args.sarif:
        sarif.write(args.sarif, result)
    verdict = Verdict(str(result["verdict"]))
    if args.json:
        results.emit(result)
    else:
        print(report.text.lstrip("\n"), findings.verdict(verdict, report.kinds), sep="\n")
    return verdict.status
