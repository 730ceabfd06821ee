# SPDX-License-Identifier: GPL-2.0
"""Tests of the debugfs files, used as a person would use them."""

import errno
import re
import subprocess

import pytest
from storms import PROTOCOLS, last, script

from folio_storm.errors import RefusedError
from folio_storm.setup import toolchain

CLEAN = "protocol=locked_bit workload=private threads=16 duration_ms=1 seed=7\n"


def test_echo_then_cat(guest):
    script(guest, "echo protocol=cas workload=private threads=3 duration_ms=200 > run")
    result = last(guest)
    assert (result["schema"], result["verdict"]) == (1, "pass")
    assert result["elapsed_ns"] >= 200e6
    assert result["ops"] == sum(thread["ops"] for thread in result["threads"]) > 0
    assert result["ops"] == result["counters"]["gets"]
    assert [thread["cpu"] for thread in result["threads"]] == [0, 1, 0]
    assert set("failed_gets cas_retries freezes failed_freezes frees revivals".split()) < set(
        result["counters"]
    )
    assert result["violations"] == {"total": 0, "unknown": 0, "first_ns": None, "list": []}
    assert result["kernel"]["release"] == guest.kernel.release
    assert guest.read("status") == "idle\n"
    assert guest.read("error") == ""


def test_the_module_detects_the_kernels_protocol(guest):
    patched = guest.target.kernel in ("locked_bit", "handoff")
    speaks = guest.storm(duration_ms=1)["kernel"]["protocol"]
    assert speaks == (guest.target.kernel if patched else "cas")


def test_the_lists_name_what_a_run_takes(guest):
    assert set(PROTOCOLS) | {"busted"} < set(guest.names("protocols"))
    assert {"hot", "private", "freeze", "churn", "mix"} < set(guest.names("workloads"))
    assert len(guest.names("bugs")) >= 12
    defaults = dict(re.findall(r"^(\w+) +default=(\S+) range=\S+ \S", guest.read("params"), re.M))
    params = guest.storm(duration_ms=1)["params"]
    assert list(defaults) == list(params) == guest.names("params")
    assert {key for key in params if str(params[key]) != defaults[key]} == {
        "duration_ms",
        "threads",
        "seed",
    }


def test_a_results_params_repeat_its_run(guest):
    params = guest.run("workload=mix cpus=1,0 duration_ms=1 folios=3")["params"]
    assert guest.storm(**params)["params"] == params


@pytest.mark.parametrize(
    "line",
    [
        "protocol=cas workload=churn drift=1",
        "protocol=cas workload=failed_get rearm=brink",
        "delay_every=3",
    ],
)
def test_keys_that_the_manual_says_may_have_no_effect_are_taken(guest, line):
    counters = guest.run(f"{line} duration_ms=20")["counters"]
    assert counters["resets"] == counters["delays"] == 0


def test_threads_go_where_they_are_told(guest):
    result = guest.run("cpus=1,1,0 threads=4 duration_ms=1")
    assert [thread["cpu"] for thread in result["threads"]] == [1, 1, 0, 1]


def test_only_root_may_look(guest):
    modes = script(guest, "stat -c '%a %U' *").split("\n")[:-1]
    assert set(modes) == {"400 root", "200 root", "600 root"}


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("protocol=lockedbit", "'lockedbit': unknown protocol; choose from kernel cas"),
        ("workload=cold", "'cold': unknown workload; choose from hot private"),
        ("thread=2", "'thread': unknown key; choose from protocol workload threads"),
        ("threads=4097", "'4097': threads must be a whole number from 1 to 4096"),
        ("folios=1048577", "folios must be a whole number from 1 to 1048576"),
        ("duration_ms=86400001", "duration_ms must be a whole number from 1 to 86400000"),
        ("duration_ms=1.5", "'1.5': duration_ms must be a whole number"),
        ("order=10", "order must be a whole number from 0 to 9"),
        ("threads=010", "a leading zero could mean octal"),
        ("# only a comment", "nothing was run"),
        ("threads 2", "'threads': expected key=value"),
        ("seed=1 seed=2", "'seed': the key is given twice"),
        ("cpus=0,7777", "CPU 7777 is not online"),
        ("irq_us=1", "'irq_us': must be 0, or at least 20"),
        ("workload=freeze freezers=9 threads=2", "there are only 2 threads"),
        ("workload=mix get_weight=0", "nothing to race against"),
        ("workload=hot churn_weight=2", "not a key of workload hot; it is for mix"),
        ("workload=read fs=ramfs node=0", "only fs=tmpfs can place its folios"),
        ("workload=vma_lock node=0", "'node': not a key of workload vma_lock"),
        ("batch=262144 threads=4096", "must not exceed 2^29"),
        ('protocol="\x1b%n\xe9', r"'\"\x1b%n\xc3\xa9': unknown protocol"),
        ("threads=2".encode("utf-16").decode("latin-1"), "UTF-16"),
        ("x" * 5000, "'" + "x" * 48 + "...': unknown key"),
        ("#" * 70000, "longer than 65536 bytes"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_bad_input_is_refused_and_the_result_stays(guest, line, says):
    before = guest.storm(duration_ms=1)
    with pytest.raises(RefusedError) as refusal:
        guest.run(line)
    assert refusal.value.errno == errno.EINVAL
    assert says in guest.read("error")
    assert last(guest) == before


def test_a_run_that_needs_too_much_memory_is_refused(guest):
    with pytest.raises(RefusedError, match="half of the available memory") as refusal:
        guest.storm(folios=1 << 20, order=9)
    assert refusal.value.errno == errno.ENOMEM


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.strip(),
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        "\n\n  " + CLEAN.replace(" ", " \t ").replace("=", " = ") + "\n",
        CLEAN.upper().replace("16", "0x10"),
        "# a comment\r\n" + CLEAN.replace(" ", "\r\n\r\n"),
    ],
    ids=["no newline", "BOM and CRLF", "space", "upper case and hex", "a key a line"],
)
def test_text_as_people_save_it(guest, text):
    expected = guest.run(CLEAN)["params"]
    for how in (
        "cat /tmp/keys > run",
        'while read -r line || [ -n "$line" ]; do printf "%s\\n" "$line"; done < /tmp/keys > run',
    ):
        guest.storm(duration_ms=1)
        script(guest, f"cat > /tmp/keys; {how}", stdin=text.encode())
        assert last(guest)["params"] == expected


def test_one_open_file_takes_many_runs(guest):
    script(guest, "exec 3> run; echo duration_ms=1 order=2 >&3; echo duration_ms=2 >&3")
    assert [last(guest)["params"][key] for key in ("duration_ms", "order")] == [2, 0]


def test_status_busy_and_stop(guest):
    status, refusal = script(
        guest,
        """
        echo protocol=cas workload=private duration_ms=600000 > run & wait_for_run
        cat status
        if /bin/echo threads=1 2> /tmp/why > run; then exit 1; fi
        cat /tmp/why
        echo anything > stop; wait $!
        """,
    ).splitlines()
    assert re.fullmatch(
        r"running protocol=cas workload=private elapsed_ms=\d+ .*ops=\d+ .*", status
    )
    assert "Device or resource busy" in refusal
    assert last(guest)["verdict"] == "stopped"
    assert guest.read("status") == "idle\n"


def test_stop_when_idle_does_not_touch_the_next_run(guest):
    guest.write("stop", "1")
    assert guest.storm(workload="private", duration_ms=100)["verdict"] == "pass"


def test_files_refuse_the_wrong_direction(guest):
    for wrong in (lambda: guest.read("run"), lambda: guest.write("result", "x")):
        with pytest.raises(OSError, match="Invalid argument"):
            wrong()


def test_every_symbol_of_the_module_fits_in_a_backtrace(guest):
    """The kernel oopses when it prints a name of KSYM_NAME_LEN characters or more."""
    listed = subprocess.check_output(["llvm-nm", guest.module], env=toolchain.environment())
    assert 100 < max(len(line.split()[-1]) for line in listed.splitlines()) < 512
