# SPDX-License-Identifier: GPL-2.0
"""Tests the commands as a user types them, mostly on User-Mode Linux, which boots fastest."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import pytest

from folio_storm import report
from folio_storm.build import kernel, module
from folio_storm.commands import run
from folio_storm.errors import Exit
from folio_storm.guest import lengthen
from folio_storm.guest.agent import HOST_ROOT
from folio_storm.setup import toolchain
from folio_storm.target import Target
from folio_storm.torture import Torture
from folio_storm.torture.faults import FAULTS

LAUNCHER = module.SOURCE / "scripts/folio-storm"
SPLAT = Path(__file__).parent / "splat"
RACE = "start 1\nholds A 1\nA put_own pause\nB try_get\nB put\nC alloc order=1\nC put_own pause\n"
RACE += "A resume\n"
CELL_KEYS = ("protocol", "workload", "yield_every")
NASTY = "a  b'c\"d $(x) `y` ; \\ é\n-z"


@pytest.fixture
def uml(cli, tmp_path):
    def command(name, *words, **options):
        common = ["--machine", "uml", "--cpus", "2", "--results", tmp_path / "my results"]
        return cli(name, *common, *words, **options)

    return command


def objects(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_run_keeps_and_prints_its_result(uml, tmp_path):
    done = uml("run", "--json", "protocol=handoff", "workload=private duration_ms=50")
    (result,) = objects(done)
    assert (done.returncode, result["verdict"], result["params"]["protocol"]) == (
        0,
        "pass",
        "handoff",
    )
    folder = tmp_path / "my results"
    assert str(folder) in done.stderr
    assert json.loads((folder / "results.jsonl").read_text()) == result
    assert "Linux version" in (folder / "console.log").read_text()
    assert "CONFIG_RUST=y" in (folder / "config").read_text()


@pytest.mark.parametrize(
    ("keys", "status", "text"),
    [
        (
            "protocol=busted workload=churn threads=4 yield_every=2 duration_ms=30000 halt=1",
            1,
            "(new)",
        ),
        ("protocol=$(reboot)", 2, "'$(reboot)'"),
        ("workload=hot threads=1 duration_ms=20", 4, "inconclusive"),
    ],
)
def test_exit_status_of_run(uml, keys, status, text):
    done = uml("run", *keys.split())
    assert (done.returncode, text in done.stdout + done.stderr) == (status, True), done


def storm_for(guest, keys, duration_ms):
    return guest.storm(**keys, duration_ms=duration_ms)


@pytest.mark.slow
def test_the_comparison_shows_known_defects_and_passes(uml, uml_guest, tmp_path):
    done = uml("run")
    lines = (tmp_path / "my results/results.jsonl").read_text().splitlines()
    # The last storm of each cell counts. The earlier ones were inconclusive and were repeated.
    cells = {
        tuple(result["params"][key] for key in CELL_KEYS): result
        for result in map(json.loads, lines)
    }
    assert len(cells) == len(run.PROTOCOLS) * len(run.COLUMNS)
    unraced = {cell: it for cell, it in cells.items() if not lengthen.is_conclusive(it)}
    assert done.returncode == (Exit.INCONCLUSIVE if unraced else Exit.PASS), done
    # A busy host may starve a cell even in its longest storm. The cell must then pass given time.
    for (protocol, workload, yields), result in unraced.items():
        assert result["params"]["duration_ms"] >= run.LONGEST * run.DURATION_MS
        keys = run.COLUMNS[f"{workload}+yields" if yields else workload]
        again = lengthen.until(
            lengthen.is_conclusive,
            partial(storm_for, uml_guest, {"protocol": protocol, **keys}),
            first_ms=30_000,
            longest_ms=300_000,
        )
        assert report.status(again[-1:], forgive_known=True) == Exit.PASS, again[-1]
    rows = [line.split() for line in done.stdout.splitlines()[3 : 4 + len(run.PROTOCOLS)]]
    assert rows[0] == ["protocol", *run.COLUMNS]
    assert [row[0] for row in rows[1:]] == list(run.PROTOCOLS)
    assert "known defect: stolen_zero" in done.stdout


def test_replay_prints_a_column_for_each_actor(uml, tmp_path):
    race = tmp_path / "my race"
    race.write_text("\ufeff" + RACE.replace("\n", "\r\n"))
    done = uml("replay", "--protocol", "locked_bit,handoff", race)
    lines = done.stdout.splitlines()
    assert done.returncode == 1, done
    assert lines[2].split() == ["line", "A", "B", "C", "_refcount"]
    get = next(line for line in lines if "try_get" in line)
    assert (get.split()[0], get.index("try_get")) == ("4", lines[2].index("B"))
    assert get.endswith("0 -> 1")
    assert [line for line in lines if "verdict" in line] == ["verdict: fail", "verdict: pass"]
    assert "wrong_destructor at line 8 (known defect: stolen_zero)" in done.stdout
    assert max(map(len, lines)) <= 72


def test_replay_names_the_line_of_the_users_file(uml):
    done = uml("replay", "--protocol", "cas", "-", input="start 1\n\nA frob\n")
    assert (done.returncode, "-: line 3: 'frob'" in done.stderr) == (2, True), done


def test_exec_passes_on_text_and_status(uml):
    done = uml(
        "exec",
        "--append",
        "mine=$(x);'y'",
        "--",
        "sh",
        "-c",
        'printf %s "$0"; cat /proc/cmdline >&2; exit 9',
        NASTY,
    )
    assert (done.returncode, done.stdout) == (9, NASTY)
    assert " mine=$(x);'y' " in done.stderr


def test_a_splat_fails_a_command_that_succeeded(uml, tmp_path):
    # The path has a space, which the build must work around.
    source = shutil.copytree(SPLAT, tmp_path / "my module")
    done = uml("exec", "--no-module", "insmod", module.build(kernel.get(Target("uml")), source))
    assert (done.returncode, "WARNING:" in done.stderr) == (1, True), done


def test_shell_is_a_terminal_with_the_module_loaded(uml):
    done = uml("shell", input="tty; cat /sys/kernel/debug/folio_storm/status; exit 5\n")
    assert (done.returncode, "/dev/pts/0" in done.stdout, "idle" in done.stdout) == (5, True, True)


def test_two_commands_at_once(uml, tmp_path):
    with ThreadPoolExecutor() as pool:
        both = pool.map(lambda word: uml("exec", f"sleep 1; echo {word}").stdout, "ab")
    assert list(both) == ["a\n", "b\n"]
    assert len(list(tmp_path.glob("my results/console*.log"))) == 2


@pytest.mark.slow
def test_machine_host_loads_and_unloads(uml_guest):
    """A guest plays the host, on the kernel and the module that are built already."""
    inner = [sys.executable, str(LAUNCHER), "run", "--machine", "host", "--json"]
    inner += ["--kdir", str(uml_guest.kernel.dir), "workload=private", "duration_ms=20"]
    modules = uml_guest.module.parent.parent
    if module.SOURCE.is_relative_to("/tmp"):
        # The guest's link would give the checkout another path, and so a slow build of its own.
        top = shlex.quote(str(Path(*module.SOURCE.parts[:3])))
        bound = uml_guest.sh(f"rm {top} && mkdir {top} && mount --bind {HOST_ROOT}{top} {top}")
        assert bound.status == 0, bound
    done = uml_guest.sh(
        f"""
        export FOLIO_STORM_CACHE=/tmp/inner; mkdir -p /tmp/inner/modules
        ln -s {modules.parent}/tools /tmp/inner; cp -a {uml_guest.module.parent} /tmp/inner/modules
        rmmod folio_storm; {shlex.join(inner)} && ! grep folio_storm /proc/modules
        """
    )
    uml_guest.check()
    uml_guest.close()
    assert (done.status, json.loads(done.stdout or "{}").get("verdict")) == (0, "pass"), done


def running(sessions):
    """Maps to its session each live process whose session or parent is in `sessions`."""
    found = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, parent, _, session = stat.read_text().rpartition(")")[2].split()[:4]
        except OSError:
            continue
        if state != "Z" and {int(parent), int(session)} & sessions:
            found[int(stat.parent.name)] = int(session)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "number"),
    [("uml", signal.SIGINT), ("uml", signal.SIGKILL), ("vng", signal.SIGINT)],
)
def test_no_guest_outlives_the_command(machine, number, tmp_path):
    argv = [sys.executable, LAUNCHER, "exec", "--no-module", "--machine", machine]
    with subprocess.Popen(
        [*argv, "--results", tmp_path, "echo up; sleep 1000"],
        stdout=subprocess.PIPE,
        start_new_session=True,
        # SIGINT must work as in a terminal, even if the tests run in the background.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        assert command.stdout.readline() == b"up\n"
        sessions = set(running({command.pid}).values())
        assert len(running(sessions)) > 3
        os.killpg(command.pid, number)
    assert command.returncode == (130 if number == signal.SIGINT else -number)
    deadline = time.monotonic() + 30
    while running(sessions) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not running(sessions)


@pytest.mark.slow
def test_torture_is_repeatable_and_reports_three_ways(uml, tmp_path):
    def torture():
        done = uml("torture", "--json", "--minutes", "0.07", "--storm-ms", "200", "--seed", "7")
        *cases, summary = objects(done)
        assert (done.returncode, summary["verdict"], summary["seed"]) == (0, "pass", 7), done
        assert summary["ops"] == sum(case["ops"] for case in cases) > 0
        return [case["name"] for case in cases]

    first, names = torture(), torture()
    assert first[:2] == names[:2]
    assert "seed=" in names[1]
    junit = ElementTree.parse(tmp_path / "my results/torture.xml")
    assert [case.get("name") for case in junit.iter("testcase")] == names
    assert f"\n1..{len(names)}\n" in (tmp_path / "my results/torture.ktap").read_text()


def test_torture_fails_a_broken_protocol(guest):
    keys = {"protocol": "busted", "workload": "churn", "threads": 4, "yield_every": 2, "halt": 1}
    assert Torture(guest, 1, 30000).storm(keys, None).verdict == "fail"


def test_torture_fails_a_storm_that_stops_unasked(guest):
    stop = next(fault for fault in FAULTS if fault.name == "stop")
    keys = {"protocol": "handoff", "workload": "private", "seed": 2}
    case = Torture(guest, 1, 60000).storm(keys, replace(stop, stops=False))
    assert (case.verdict, "stopped" in case.details[0]) == ("fail", True)


def test_each_fault_of_torture_happens_and_is_survived(guest):
    faults = Torture(guest, 1, 1).faults
    absent = {"CPU hotplug", "compaction"} if guest.target.machine == "uml" else set()
    absent |= set() if guest.target.kernel == "debug" else {"failed allocation"}
    assert {fault.name for fault in FAULTS if fault not in faults} == absent
    keys = {"protocol": "handoff", "workload": "private", "seed": 2}
    for fault in faults:
        case = Torture(guest, 1, 500).storm(keys, fault)
        assert (case.verdict, case.fault) == ("pass", fault.name), case


@pytest.mark.slow
def test_a_fault_that_comes_late_gets_a_longer_storm(guest):
    stop = next(fault for fault in FAULTS if fault.name == "stop")
    late = replace(stop, script=stop.script.replace("start;", "start; sleep 0.6;"))
    keys = {"protocol": "handoff", "workload": "private", "seed": 2}
    log = guest.folder / "results.jsonl"
    earlier = len(log.read_text().splitlines()) if log.exists() else 0
    case = Torture(guest, 1, 500).storm(keys, late)
    storms = [json.loads(line) for line in log.read_text().splitlines()[earlier:]]
    assert case.fault == "stop"
    assert storms[-1]["params"]["duration_ms"] > 500
    assert f"duration_ms={storms[-1]['params']['duration_ms']} (stop)" in case.name
    assert case.ops == sum(it["ops"] for it in storms)
    missed = Torture(guest, 1, 10).storm(keys, late)
    assert (missed.fault, missed.details) == (None, ["the storm ended before the fault arrived"])


@pytest.mark.slow
def test_plain_make_install_insmod_and_clean(new_guest, tmp_path):
    guest = new_guest(load=False)
    checkout = tmp_path / "checkout"
    shutil.copytree(module.SOURCE, checkout, ignore=shutil.ignore_patterns(".*", "target", "*.o"))
    before = set(checkout.rglob("*"))
    env = {key: value for key, value in toolchain.environment().items() if key != "LLVM"}

    def make(*words):
        subprocess.run(
            ["make", f"KDIR={guest.kernel.dir}", *words], cwd=checkout, env=env, check=True
        )

    make()
    make("modules_install", f"INSTALL_MOD_PATH={tmp_path}/root")
    (installed,) = (tmp_path / "root").rglob("folio_storm.ko")
    done = guest.sh(
        f"insmod {installed} && cd /sys/kernel/debug/folio_storm && "
        "echo workload=private duration_ms=20 >run && cat result"
    )
    assert json.loads(done.stdout)["verdict"] == "pass"
    make("clean")
    assert set(checkout.rglob("*")) == before
