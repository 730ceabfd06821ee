# SPDX-License-Identifier: GPL-2.0
"""The commands that the README and the manual show, against the output that they show."""

import os
import re
import subprocess
import textwrap

import pytest

from folio_storm.paths import SOURCE
from folio_storm.verdict import Verdict

# Figures, paths and what depends on the machine stay out of the comparison.
VARIES = re.compile(r"[\d,]*\d[\d.]*|/\S+|noise")
SLOW = re.compile(r"--full|bench ")


def sessions(name):
    """Each `$ folio-storm` command, and the lines that follow it."""
    text = (SOURCE / name).read_text()
    blocks = re.findall(r"(?s)```console\n(.*?)```", text)
    blocks += map(textwrap.dedent, re.findall(r"code-block:: console\n\n((?:   .*\n|\n)+)", text))
    for session in re.split(r"(?m)^\$ ", "".join(blocks))[1:]:
        command, *shown = session.splitlines()
        if "folio-storm" in command:
            marks = [pytest.mark.slow] * bool(SLOW.search(command))
            yield pytest.param(command, shown, id=f"{name}: {command}", marks=marks)


def shape(line):
    return " ".join(VARIES.sub(" ", line).split())


def missing(shown, printed):
    """The lines shown that were not printed, in that order."""
    left = map(shape, printed.splitlines())
    return [it for it in shown if shape(it) not in ("", "[...]") and shape(it) not in left]


def test_a_line_that_is_not_printed_is_seen():
    assert missing(["took 3 s", "[...]", "verdict: pass"], "took 4 s\nverdict: fail") == [
        "verdict: pass"
    ]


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
