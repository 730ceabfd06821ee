# SPDX-License-Identifier: GPL-2.0
"""Tests that compile errors are reported before any kernel is built."""

import pytest
from c_patches import series

from folio_storm.build import incremental, preflight, recipes
from folio_storm.cli import main
from folio_storm.errors import Exit
from folio_storm.target import Target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("unseen/does-not-compile", "include/linux/page_ref.h:"),
        ("unseen/a-user-left-behind", "mm/"),
        ("unbuildable/the-module-needs-it", "rust/helpers/"),
    ],
)
def test_the_compilers_line_comes_before_any_kernel(name, told, monkeypatch, capsys):
    monkeypatch.setattr(incremental, "build", lambda *_: pytest.fail("a kernel was built"))
    [patch] = series(name)
    assert main(["run", "--machine", "uml", "--patch", str(patch)]) == Exit.ENVIRONMENT
    [line, *_] = (it for it in capsys.readouterr().err.splitlines() if " error: " in it)
    assert line.startswith(told)


@pytest.mark.parametrize("machine", ["uml", pytest.param("vng", marks=pytest.mark.slow)])
def test_the_module_does_without_helpers_that_are_renamed(machine):
    preflight.run(recipes.recipe(Target(machine, patches=tuple(series("correct/renamed")))))
