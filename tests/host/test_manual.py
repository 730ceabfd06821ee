# SPDX-License-Identifier: GPL-2.0
"""The commands that the README and the manual show, against the output that they show."""

import os
import re
import subprocess
import textwrap

import pytest

from folio_storm.paths import SOURCE
from folio_storm.verdict import Verdict

# The comparison ignores figures, paths and anything else that depends on the machine.
VARIES = re.compile(r"[\d,]*\d[\d.]*|/\S+|noise")
SLOW = re.compile(r"--full|bench ")


def sessions(name):
    """Yields each `$ folio-storm` command of a page, with the lines that follow it."""
    text = (SOURCE / name).read_text()
    blocks = re.findall(r"(?s)```console\n(.*?)```", text)
    blocks += map(textwrap.dedent, re.findall(r"code-block:: console\n\n((?:   .*\n|\n)+)", text))
    for session in re.split(r"(?m)^\$ ", "".join(blocks))[1:]:
        command, *shown = session.splitlines()
        if "folio-storm" in command:
            marks = [pytest.mark.slow] if SLOW.search(command) else []
            yield pytest.param(command, shown, id=f"{name}: {command}", marks=marks)


def shape(line):
    return " ".join(VARIES.sub(" ", line).split())


def missing(shown, printed):
    """Returns the lines of `shown` that were not printed, or were printed out of sequence."""
    left = map(shape, printed.splitlines())

    def is_printed(line):
        start, cut, _ = shape(line).partition("[...]")
        return not start or any(it.startswith(start) if cut else it == start for it in left)

    return [it for it in shown if not is_printed(it)]


def test_a_line_that_is_not_printed_is_seen():
    assert missing(["took 3 s", "[...]", "verdict: pass"], "took 4 s\nverdict: fail") == [
        "verdict: pass"
    ]
    assert missing(["a b [...]", "c [...]", "d"], "a b x\nc y\nd z") == ["d"]


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        it
        for name in (
            "README.md",
            *(f"Documentation/{it}.rst" for it in ("start", "races", "analyze")),
        )
        for it in sessions(name)
    ],
)
def test_a_command_prints_what_is_shown(command, shown):
    env = {**os.environ, "PATH": f"{SOURCE}/scripts:{os.environ['PATH']}"}
    done = subprocess.run(command, shell=True, cwd=SOURCE, env=env, capture_output=True, text=True)
    assert shown and missing(shown, done.stdout) == [], done.stdout + done.stderr
    verdicts = [line.split()[1] for line in shown if line.startswith("verdict: ")]
    assert done.returncode == Verdict.worst(map(Verdict, verdicts)).status
