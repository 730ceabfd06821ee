# SPDX-License-Identifier: GPL-2.0
"""What each suite measures."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from .model import CONTROL, Block, Case, Goal, Suite

FULL = ("kernel", "cas", "guess", "locked_bit_c", "locked_bit", "handoff")
# The kernel's other reference counts, and the ceilings `bare` and `rcu`, can only get and put.
GET_PUT_ONLY = ("refcount_t", "rcuref", "file_ref", "bare", "rcu")
GET_PUT_WORKLOADS = ("hot", "private")
ADDERS = ("locked_bit", "handoff")
NO_REFERENCE = ("hazard", "rcu_free")
PAGES_PER_MIB = 256
# The lowest ratio that meets a target of "no slower".
NO_SLOWER = 0.97


@dataclass(frozen=True)
class Setting:
    """The machine and the user's options, to which a suite adapts its tables."""

    machine: str
    cpus: int
    memory_mib: int
    sweep: Sequence[int]
    """The thread counts for a suite that draws a curve."""
    few: Sequence[int]
    """The thread counts for the other suites: by default 1, 2 and all CPUs."""
    kernels: Sequence[str]
    """The names of the kernels to compare, with the baseline first."""
    protocols: Sequence[str] = ()
    workloads: Sequence[str] = ()
    keys: Sequence[str] = ()
    duration_ms: int | None = None

    @property
    def racing(self) -> list[int]:
        return sorted({max(2, count) for count in self.few})

    @property
    def cold_mib(self) -> int:
        """The size of the cold file: 1 GiB as in Piggin's paper, but at most a quarter of memory.

        The module refuses to take more than half of memory.
        """
        return min(self.memory_mib // 4, 1024)


def _block(
    workload: str,
    threads: int,
    keys: str,
    subjects: Iterable[str] | Mapping[str, str],
    extras: Sequence[str] = (),
    needs_race: bool = True,
) -> Block:
    """Returns a table with one case for each of the `subjects`.

    A subject is a protocol, which more keys may follow. A mapping gives each row's name and keys.
    """
    own = subjects if isinstance(subjects, Mapping) else {s: f"protocol={s}" for s in subjects}
    cases = []
    for subject, words in own.items():
        merged = dict(word.split("=", 1) for word in f"check=0 {keys} {words}".split())
        cases.append(Case(subject, threads, " ".join(f"{k}={v}" for k, v in merged.items())))
    return Block(workload, cases, list(extras), needs_race)


def _within(precision: float, blocks: list[Block]) -> list[Block]:
    return [replace(block, precision=precision) for block in blocks]


def sweep(setting: Setting) -> Suite:
    blocks = []
    for workload in setting.workloads or (*GET_PUT_WORKLOADS, "freeze", "mix"):
        usual = FULL + GET_PUT_ONLY if workload in GET_PUT_WORKLOADS else FULL
        if workload in ("mix", "churn"):
            # Only `kernel` calls the page allocator here, so it would be an unfair baseline.
            usual = (*FULL[1:], FULL[0])
        keys = " ".join([f"workload={workload} latency=1", *setting.keys])
        # A lone freezer does no operations.
        counts = sorted({max(n, 2 if workload == "freeze" else 1) for n in setting.sweep})
        blocks += [_block(workload, n, keys, setting.protocols or usual) for n in counts]
    notes = [f"Every case also has {' '.join(setting.keys)}."] if setting.keys else []
    if {"freeze", "mix", "churn"} & {block.workload for block in blocks}:
        notes.append(
            "Only successful gets count as operations, so in freeze, mix and churn a rate also "
            "depends on how long the folio is frozen or free. In mix and churn, only 'kernel' "
            "calls the page allocator, so it cannot be compared with the others."
        )
    title = "each protocol, by workload and number of threads"
    return Suite("sweep", title, 80, 10, 2, blocks, notes=notes)


def targets(_setting: Setting) -> Suite:
    plain = ("kernel", *ADDERS)
    checked = {f"{protocol} check=1": protocol for protocol in plain}
    pairs = [(p, baseline) for baseline in ("bare", "kernel") for p in ADDERS]
    pairs.append(("locked_bit", "locked_bit_c"))
    goals = [Goal(*pair, n, NO_SLOWER, "hot") for pair in pairs for n in (1, 2)]
    goals += [Goal(*pair, n, 0.4, "hot, checked") for pair in checked.items() for n in (1, 2)]
    subjects = ["kernel", "bare", "locked_bit_c", *ADDERS]
    # Two equal rates are only 3% above NO_SLOWER, so the intervals must be much narrower than 3%.
    blocks = _within(0.01, [_block("hot", n, "workload=hot", subjects) for n in (1, 2)])
    blocks += _within(
        0.05, [_block("hot, checked", n, "workload=hot", [*plain, *checked]) for n in (1, 2)]
    )
    notes = [
        "A target is met if the whole interval is at or above the least ratio, and missed if the "
        "whole interval is below it."
    ]
    title = "folio_storm's own speed targets"
    return Suite("targets", title, 40, 5, 1, blocks, goals, notes, limit_s=90)


def ops(setting: Setting) -> Suite:
    tables = [
        ("get and put", "hot", True),
        ("get and put 16 at once", "batch", True),
        ("failed get", "failed_get", True),
        ("last put", "last_put", False),
        ("freeze and unfreeze", "freeze", False),
    ]
    blocks = [
        Block(
            title, [Case(k, n, workload, "ops", k) for k in setting.kernels], [], shared, None, 0.02
        )
        for title, workload, shared in tables
        for n in (setting.sweep if shared else setting.few)
    ]
    notes = [
        "Each tree's own C is compiled for x86-64, and its rate is averaged over 64 alignments of "
        "the code. For gets, all threads share one folio. For last puts and freezes, each thread "
        "has its own folio."
    ]
    title = "the refcount's operations, compared between trees"
    return Suite("ops", title, 40, 4, 1, blocks, notes=notes, limit_s=12)


def costs(setting: Setting) -> Suite:
    plain = ("kernel", "cas", *ADDERS)
    guarded = (*plain, *(f"{protocol} guard=1" for protocol in ADDERS))
    blocks = [_block("last put", 1, "workload=last_put", plain)]
    for n in setting.racing:
        lost = ["lost_claims_per_free"]
        blocks.append(_block("last puts against getters", n, "workload=churn", plain[1:], lost))
    blocks += [_block("failed get", n, "workload=failed_get", guarded) for n in setting.few]
    for protocol in ADDERS:
        resets = {"never reset": "rearm=frozen", "always reset": "rearm=brink"}
        keys = f"workload=failed_get protocol={protocol}"
        blocks.append(_block(f"reset, {protocol}", 1, keys, resets, ["resets_per_op"]))
    for protocol in ADDERS:
        guards = {"no guard": "guard=0", "guard": "guard=1"}
        keys = f"workload=hot protocol={protocol}"
        blocks += [_block(f"guard, {protocol}", n, keys, guards) for n in setting.few]
    for n in setting.racing:
        # These tables need no race: a freeze that never succeeds is a valid result here.
        success = ["freeze_success", "freezes_per_s"]
        blocks.append(_block("freeze under load", n, "workload=freeze", guarded, success, False))
    notes = [
        "lost/free: how often, per freed folio, a put reached zero and then lost its claim (the "
        "compare-and-swap that marks the folio dead). Handoff repeats the put each time.",
        "In 'freeze under load', one thread freezes and the others get. The rate counts successful "
        "gets, and frozen% is the share of freezes that succeeded.",
    ]
    if setting.machine == "uml":
        notes.append(
            "UML makes every acquire load and release store a full fence, so the guard and an "
            "unfreeze cost more than on x86-64."
        )
    title = "the cost of last puts, failed gets, resets, guarded gets and freezes"
    return Suite("costs", title, 60, 10, 2, blocks, notes=notes)


def scale(setting: Setting) -> Suite:
    duration = setting.duration_ms or 1000
    longer = f"duration_ms={10 * duration}"
    sizes = {
        "default": (1, ""),
        "10 x folios": (1, "folios=10"),
        "10 x threads": (10, ""),
        "10 x duration": (1, longer),
        "10 x all three": (10, f"folios=10 {longer}"),
        "10000 folios": (1, "folios=10000"),
    }
    cases = [
        Case(name, times * setting.cpus, f"workload=mix {keys}".strip(), "footprint")
        for name, (times, keys) in sizes.items()
    ]
    block = Block("mix, checked", cases, ["wall_ns", "memory_bytes", "peak_bytes"], False)
    notes = [
        "wall: how long the write to the module's 'run' file took. own: the memory that the module "
        "says it allocated. peak: how far the kernel's free memory fell. The peak includes the "
        "threads' stacks, but not the half of the folios that mix has freed at any moment."
    ]
    return Suite(
        "scale", "time and memory at ten times the defaults", 3, duration, 0, [block], notes=notes
    )


def _each_kernel(setting: Setting, workload: str, words: str, *extras: str) -> list[Block]:
    program = "module" if "=" in words else "user"
    return [
        Block(workload, [Case(k, n, words, program, k) for k in setting.kernels], list(extras))
        for n in setting.few
    ]


def reads(setting: Setting) -> Suite:
    blocks = []
    for fs in ("tmpfs", "ramfs"):
        keys = f"workload=read check=0 fs={fs} pages=1 via=read pattern=same"
        blocks += _each_kernel(setting, f"{fs}, in the kernel", keys)
        blocks += _each_kernel(setting, f"{fs}, pread by processes", f"pread processes {fs}")
        blocks += _each_kernel(setting, f"{fs}, pread by threads", f"pread threads {fs}")
    notes = ["A tmpfs read also takes the folio lock. A ramfs read takes only the reference."]
    if setting.machine == "uml":
        notes.append(
            "On UML a system call costs many times what a read does, and the threads of one "
            "process take turns. The pread rows can show a large regression, but not a gain from "
            "less contention. The tables marked 'in the kernel' can show both."
        )
    title = "64-byte reads at offset 0 of one file, compared between kernels"
    return Suite("reads", title, 40, 5, 1, _within(0.02, blocks), notes=notes, limit_s=120)


def piggin(setting: Setting) -> Suite:
    cold_mib = setting.cold_mib
    look = "workload=read check=0 fs=ramfs via=lookup"
    spread = 64 * max(setting.few)
    same = _each_kernel(setting, "lookup, same page", f"{look} pages=1 pattern=same")
    own = _each_kernel(setting, "lookup, different pages", f"{look} pages={spread} pattern=own")
    cold = _each_kernel(
        setting, "lookup, cold", f"{look} pages={cold_mib * PAGES_PER_MIB} pattern=sweep"
    )
    for block in same:
        if block.threads == 1:
            block.workload = "lookup, hot"
    blocks = [
        *same,
        *(block for block in own if block.threads != 1),
        cold[0],
        *_each_kernel(setting, "page faults", "fault processes ramfs"),
        *_each_kernel(setting, "munmap", "munmap processes ramfs"),
        # Reclaim comes last, because it leaves memory full.
        *_each_kernel(setting, "reclaim", "reclaim processes ext2", "reclaimed_per_op"),
    ]
    notes = [
        f"Cold lookups walk a file of {cold_mib} MiB. Faults, munmap and reclaim run in user "
        "space, and count each page as one operation."
    ]
    if setting.machine == "uml":
        notes.append(
            "On UML, faults and munmap are mostly the host's work on its own page tables, which "
            "hides a small change in the guest's."
        )
    title = "Piggin's six page cache benchmarks and munmap, compared between kernels"
    return Suite("piggin", title, 40, 20, 5, _within(0.02, blocks), notes=notes, limit_s=30)


def switch(_setting: Setting) -> Suite:
    blocks = []
    for kernel, fixed in (("locked_bit", "locked_bit_c"), ("handoff", "handoff")):
        subjects = {"compiled in": f"protocol={fixed}", "chosen at boot": "protocol=kernel"}
        for workload, n in (("hot", 1), ("hot", 2), ("last_put", 1), ("failed_get", 1)):
            block = _block(f"{kernel}, {workload}", n, f"workload={workload}", subjects)
            for case in block.cases:
                case.kernel = kernel
            blocks.append(block)
    notes = [
        "The patched kernel's own functions choose their protocol at boot. They are compared with "
        "the module's copy of the same protocol, which is fixed at compile time. In last_put and "
        "failed_get the kernel also makes a call that the copy inlines, so those tables give an "
        "upper bound on the cost."
    ]
    return Suite(
        "switch", "the cost of choosing the protocol at boot", 100, 5, 1, blocks, notes=notes
    )


def _sharing(
    setting: Setting, keys: str, subjects: Iterable[str] | Mapping[str, str], thing: str
) -> list[Block]:
    """Returns tables in which the threads share one object, and in which each has its own.

    These tables have no writers, so they do not require a race.
    """
    same = [(f"same {thing}", n, "pattern=same") for n in setting.few]
    own = [(f"different {thing}s", n, f"pattern=own folios={64 * n}") for n in setting.racing]
    return [_block(name, n, f"{keys} {how}", subjects, (), False) for name, n, how in same + own]


def _writers(
    setting: Setting, keys: str, subjects: Iterable[str] | Mapping[str, str], *extras: str
) -> list[Block]:
    keys += " pattern=same write_every=1000"
    return [_block("one write in 1000", n, keys, subjects, extras, False) for n in setting.racing]


def lookup(setting: Setting) -> Suite:
    subjects = ("kernel", "tree_lock", "no_new_refs", *ADDERS, *NO_REFERENCE)
    keys = "workload=lookup write_every=0"
    cold = f"{keys} pattern=sweep folios={setting.cold_mib * PAGES_PER_MIB}"
    # A run with writes must span several RCU grace periods, and rcu_free needs enough spare folios
    # to last for one of them.
    longer = "" if setting.duration_ms else "duration_ms=150"
    writing = {subject: f"protocol={subject}" for subject in subjects}
    writing["rcu_free"] += f" spares={min(64, setting.cold_mib) * PAGES_PER_MIB}"
    blocks = [
        *_sharing(setting, keys, subjects, "page"),
        _block("cold", 1, cold, subjects),
        *_writers(setting, f"{keys} {longer}", writing, "remover_ns", "unfreed_ns"),
    ]
    floors = {n: least for n, least in ((1, NO_SLOWER), (2, 4.0)) if n in setting.few}
    goals = [
        Goal(p, "kernel", *floor, "same page") for p in NO_REFERENCE for floor in floors.items()
    ]
    notes = [
        "'same page, 1 thread' is the cache-hot case. The 'cold' table walks "
        f"{setting.cold_mib} MiB of folios. Runs with writes last {setting.duration_ms or 150} ms, "
        "and only 'kernel' frees folios to the page allocator."
    ]
    title = "lookups with a reference, with a lock, and with neither"
    return Suite("lookup", title, 40, 5, 1, _within(0.02, blocks), goals, notes, limit_s=20)


def vma_lock(setting: Setting) -> Suite:
    subjects = {"rw_semaphore": "lock=kernel", "vma_lock": "lock=rust"}
    keys = "workload=vma_lock write_every=0"
    blocks = [*_sharing(setting, keys, subjects, "lock"), *_writers(setting, keys, subjects)]
    return Suite("vma_lock", "the per-VMA lock against rw_semaphore", 60, 10, 2, blocks)


def page_lock(setting: Setting) -> Suite:
    subjects = {"folio_lock": "lock=kernel", "bit lock": "lock=rust"}
    blocks = _sharing(setting, "workload=page_lock", subjects, "folio")
    return Suite("page_lock", "folio_storm's bit lock against folio_lock()", 60, 10, 2, blocks)


_ALL = (targets, sweep, ops, costs, scale, reads, piggin, switch, lookup, vma_lock, page_lock)
SUITES: dict[str, Callable[[Setting], Suite]] = {suite.__name__: suite for suite in _ALL}


def add_controls(suite: Suite) -> None:
    """Adds a control, a second copy of the baseline, to each table that compares cases.

    If the table compares kernels, the control gets its own guest, as every other kernel does.
    """
    for block in suite.blocks:
        baseline = block.cases[0]
        if len(block.cases) > 1:
            kernel = CONTROL if block.compares_kernels else baseline.kernel
            block.control = replace(baseline, subject=CONTROL, kernel=kernel, samples=[])
