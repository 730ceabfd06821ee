# SPDX-License-Identifier: GPL-2.0
"""Tests the command line, and what it refuses before anything is built."""

import pytest

from folio_storm import __version__, cli
from folio_storm.build import kernel, vocabulary
from folio_storm.target import Target

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def ends(capsys, words):
    try:
        status = cli.main(words.split())
    except SystemExit as end:
        status = end.code
    return status, "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("words", "nearest"),
    [
        ("run protocol=handof", "handoff"),
        ("run threads=2 --cpus 2 wrokload=hot", "workload"),
        ("run workload=chrun", "churn"),
        ("run bug=no_clam", "no_claim"),
        ("run workload=read fs=tmpf", "tmpfs"),
        ("run handoff", "protocol=handoff"),
        ("run --kernel handof", "handoff"),
        ("run --memroy=4G", "--memory"),
        ("tortur", "torture"),
        ("bench --machine uml --protocols cas,handof", "handoff"),
        ("bench --machine uml --workloads hto", "hot"),
        ("bench --machine uml folio=2", "folios"),
        ("bench --machine uml swep", "sweep"),
    ],
)
def test_a_mistyped_word_gets_the_nearest(capsys, monkeypatch, own_cache, words, nearest):
    monkeypatch.setattr(kernel, "get", lambda target: pytest.fail("it began to build"))
    status, said = ends(capsys, words)
    assert (status, f"Did you mean '{nearest}'?" in said) == (2, True), said


def test_what_the_module_takes_is_not_refused():
    vocabulary.check("\ufeffProtocol = Locked-Bit\xa0duration-ms=0x10 bug=none # any words")


def test_words_and_flags_mix_after_the_command(capsys):
    assert cli.parse("run a=1 --cpus 2 b=2 --json c=3".split()).keys == ["a=1", "b=2", "c=3"]
    assert ends(capsys, "--json exec true")[0] == 2


def test_help_and_version(capsys):
    assert ends(capsys, "--version") == (0, f"folio-storm {__version__}\n")
    first_words = {line.split()[0] for line in ends(capsys, "run --help")[1].split("\n  ")}
    assert {"yield_every", "handoff", "churn"} <= first_words


@pytest.mark.parametrize(
    ("text", "mib"), [("768", 768), ("512M", 512), ("4G", 4096), ("1.5gib", 1536), ("1T", 1 << 20)]
)
def test_sizes_of_memory(text, mib):
    assert Target.from_args(cli.parse(["run", "--memory", text])).memory == mib


@pytest.mark.parametrize("text", ["0", "4X", "G", "1,5G"])
def test_bad_sizes_of_memory(capsys, text):
    assert ends(capsys, f"run --memory {text}")[0] == 2


def test_an_ascii_locale(cli, tree, saved, tmp_path):
    patch = saved("Subject: [PATCH 1/2] é\n\n")
    done = cli("kernel", "--where", "--source", tree, "--patch", patch, env=ASCII)
    assert (done.returncode, r"[PATCH 1/2] \xe9" in done.stderr) == (2, True), done.stderr
    (tmp_path / "cache/kernels/é").mkdir(parents=True)
    done = cli("clean", env=ASCII | {"FOLIO_STORM_CACHE": str(tmp_path / "cache")})
    assert (done.returncode, "kernels/" in done.stdout) == (0, True), done.stderr
