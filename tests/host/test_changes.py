# SPDX-License-Identifier: GPL-2.0
"""Tests which changes `check` finds in a patch, and the verdicts that it must not give."""

import resource
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from c_patches import check, series, written

from folio_storm.check.full import steps
from folio_storm.check.full.outcome import Step, of_error
from folio_storm.errors import Exit, GuestError, HangError
from folio_storm.schema import violation
from folio_storm.target import Target
from folio_storm.userspace import configs, objects

PAGE_REF, MINCORE = "include/linux/page_ref.h", "mm/mincore.c"
PUT = "\tfolio_put(folio);\n\n\treturn present;"
TEST = "\tint ret = atomic_dec_and_test(&page->_refcount);\n"
ACCEPT = "--accept", "analyzed"


def statuses(result):
    return {it["name"]: it["status"] for it in result["functions"]}


def test_a_patch_with_no_code_passes(cli, tmp_path):
    edits = [
        (MINCORE, PUT, "\t/* Done. */\n\tfolio_put(\n\t\tfolio);\n\n\treturn present;"),
        (PAGE_REF, "#ifndef _LINUX_PAGE_REF_H", "/* Counts. */\n#ifndef _LINUX_PAGE_REF_H"),
        ("Documentation/mm/index.rst", "Memory", "Main memory"),
    ]
    done = cli("check", written(tmp_path, edits))
    assert done.stdout.endswith("verdict: pass (no function's code differs from the baseline)\n")


def test_only_the_function_that_changed_is_named(cli, tmp_path):
    """The functions further down move, which changes the line numbers in their warnings."""
    old = "void kfree_const(const void *x)\n{\n"
    edits = [("mm/util.c", old, f"{old}\tif (!x)\n\t\treturn;\n\n")]
    status, result = check(cli, written(tmp_path, edits))
    assert (status, statuses(result)) == (Exit.PASS, {"kfree_const": "unrelated"})


HIDDEN = {
    "the other side of an #if": [
        (MINCORE, PUT, "#if BITS_PER_LONG == 64\n\tfolio_put(folio);\n#endif\n\treturn present;")
    ],
    "a constant condition": [
        (MINCORE, PUT, "\tif (sizeof(long) == 8)\n\t\tfolio_put(folio);\n\treturn present;")
    ],
    "code after a return": [(MINCORE, PUT, f"{PUT}\n\tfolio_put(folio);")],
    "a macro with many users": [
        ("include/linux/mm.h", "#define offset_in_page(p)\t(", "#define offset_in_page(p)\t(0 + ")
    ],
    "a type in a public header": [
        ("include/linux/folio_batch.h", "\tunsigned char nr;", "\tsigned char nr;")
    ],
    "a table of operations": [
        ("mm/secretmem.c", "\t.free_folio\t= secretmem_free_folio,", "\t.free_folio\t= NULL,")
    ],
    "another machine's file": [
        ("arch/arm64/mm/mmu.c", "int pmd_free_pte_page", "long pmd_free_pte_page")
    ],
    "the compiler's flags": [
        ("mm/Makefile", "obj-y += init-mm.o", "obj-y += init-mm.o\nccflags-y += -DX")
    ],
}


@pytest.mark.parametrize("what", HIDDEN)
def test_a_change_whose_effect_was_not_found_never_passes(cli, tmp_path, what):
    status, result = check(cli, written(tmp_path, HIDDEN[what]), *ACCEPT)
    assert status == Exit.INCONCLUSIVE
    assert "not_judged" in statuses(result).values()


NOT_EXPLORED = {
    "a condition that is returned": TEST.replace(";", " && !PageReserved(page);"),
    "a warning that also returns": f"\tif (WARN_ON(PageLocked(page)))\n\t\treturn 0;\n{TEST}",
}


@pytest.mark.parametrize("what", NOT_EXPLORED)
def test_a_branch_that_no_scenario_takes_is_not_explored(cli, tmp_path, what):
    status, result = check(cli, written(tmp_path, [(PAGE_REF, TEST, NOT_EXPLORED[what])]))
    assert status == Exit.INCONCLUSIVE
    assert "only one outcome of a condition" in result["reason"]


@pytest.mark.slow
def test_a_branch_that_only_warns_need_not_be_taken(cli, tmp_path):
    new = f'{TEST}\n\tif (PageReserved(page))\n\t\tdump_page(page, "reserved");\n'
    assert check(cli, written(tmp_path, [(PAGE_REF, TEST, new)]))[0] == Exit.PASS


@pytest.mark.slow
def test_a_macro_is_followed_to_the_function_that_uses_it(cli, tmp_path):
    edits = [
        (
            "mm/migrate.c",
            "#define NR_MAX_MIGRATE_ASYNC_RETRY\t3",
            "#define NR_MAX_MIGRATE_ASYNC_RETRY\t2",
        )
    ]
    _, result = check(cli, written(tmp_path, edits))
    assert "migrate_pages_sync" in statuses(result)


def test_an_old_tree_is_refused_by_its_version(cli, tree):
    makefile = tree / "Makefile"
    makefile.write_text(makefile.read_text().replace("7\nPATCHLEVEL = 3", "6\nPATCHLEVEL = 6"))
    for words in (["--source", tree], ["--series", "6.1"]):
        done = cli("check", *words)
        assert (done.returncode, "needs Linux 6.12 or later" in done.stderr) == (Exit.USAGE, True)


@pytest.mark.slow
def test_a_damaged_object_is_made_again(cli):
    target = Target(patches=tuple(series("correct/guess")))
    built = objects.build(objects.Request.of(target, configs.resolve(target)))
    built.file.write_bytes(built.file.read_bytes()[:20_000])
    done = cli("check", *series("correct/guess"))
    assert (done.returncode, "is damaged" in done.stderr) == (Exit.PASS, True)


@pytest.mark.slow
@pytest.mark.parametrize("mebibytes", [60, 150, 400])
def test_a_lack_of_memory_is_not_the_patchs_fault(cli, tmp_path, mebibytes):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (mebibytes << 20,) * 2)

    patch = written(tmp_path, [(PAGE_REF, TEST, TEST.replace(";", f" + {mebibytes} * 0;"))])
    done = cli("check", patch, preexec_fn=limit)
    assert done.returncode in (Exit.PASS, Exit.ENVIRONMENT, Exit.INCONCLUSIVE), done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_checks_of_different_patches_do_not_wait_for_each_other(cli, tmp_path):
    def one(number):
        (folder := tmp_path / str(number)).mkdir()
        new = PUT.replace("present", f"present | {number} /* {tmp_path} */")
        return cli("check", written(folder, [(MINCORE, PUT, new)]))

    one(1)
    with ThreadPoolExecutor(3) as pool:
        for done in pool.map(one, (2, 4, 8)):
            assert (done.returncode, "waiting" in done.stderr) == (Exit.INCONCLUSIVE, False)


def test_an_allowed_crash_leaves_its_step_in_doubt():
    died, hung = of_error(GuestError("any words")), of_error(HangError("any words"))
    assert [it.violations[0]["kind"] for it in (died, hung)] == ["crash", "hang"]
    allowed = Step("boot", died, ["crash"], 0)
    assert (allowed.verdict, bool(allowed.doubt)) == ("allowed", True)


@pytest.mark.parametrize(
    ("total", "elapsed_ms", "doubted"), [(1, 1000, False), (40, 1000, True), (1, 20, True)]
)
def test_an_allowed_violation_hides_no_other_in_a_storm(total, elapsed_ms, doubted):
    def run(line, _timeout):
        assert "halt=0" in line
        found = {"total": total, "list": [violation("leak", "")]}
        result = {"verdict": "fail", "violations": found, "elapsed_ns": elapsed_ms * 10**6}
        return result | {"ops": 1, "params": {"seed": 1, "duration_ms": 1000}}

    guests, guest = (
        SimpleNamespace(allow=["leak"], patience=1),
        SimpleNamespace(target=Target(), run=run),
    )
    step = Step("storm", steps.storm("workload=churn", 1000, guests, guest), ["leak"], 0)
    assert (step.verdict, bool(step.doubt)) == ("allowed", doubted)
