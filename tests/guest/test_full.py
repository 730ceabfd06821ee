# SPDX-License-Identifier: GPL-2.0
"""`check --full` on x86-64 kernels, as a user runs it."""

import pytest
from booted import assert_every_step_passes, first_tracked, judged
from c_patches import comment, names, series, written

from folio_storm.errors import Exit

pytestmark = pytest.mark.slow


def test_the_stock_kernel_passes(cli):
    assert_every_step_passes(cli, "vng")


@pytest.mark.parametrize("name", [it for it in names("tracked") if comment(*series(it), "expect")])
def test_a_bug_in_a_caller_fails_the_full_check(cli, name):
    [patch] = series(name)
    status, result = judged(cli, "check", "--full", patch)
    found = first_tracked(result)
    assert (status, found["kind"]) == (Exit.FAIL, comment(patch, "expect"))
    assert set(comment(patch, "suspect").split()) & set(found["suspects"][:3])


# The loads run the first edit in part and the second whole, and never reach the third. The fourth
# deletes a call.
EDITS = [
    (
        "mm/memfd.c",
        "\treturn folio_ref_count(folio) != folio_expected_ref_count(folio);",
        "\treturn folio_ref_count(folio) > folio_expected_ref_count(folio);",
    ),
    (
        "fs/splice.c",
        "\tput_page(buf->page);\n\tbuf->flags &= ~PIPE_BUF_FLAG_LRU;",
        "\tfolio_put(page_folio(buf->page));\n\tbuf->flags &= ~PIPE_BUF_FLAG_LRU;",
    ),
    (
        "mm/filemap.c",
        "\tif (free_folio)\n\t\tfree_folio(old);\n\tfolio_put(old);",
        "\tif (free_folio)\n\t\tfree_folio(old);\n\tfolio_put_refs(old, 1);",
    ),
    ("mm/memfd.c", "\tlru_add_drain();\n", ""),
]


def test_only_code_that_the_loads_have_run_has_the_status_ran(cli, tmp_path):
    status, result = judged(cli, "check", "--full", written(tmp_path, EDITS))
    functions = {it["name"]: it for it in result["functions"]}
    assert status == Exit.INCONCLUSIVE, result["violations"]
    assert {name for name, it in functions.items() if it["status"] == "ran"} == {
        "page_cache_pipe_buf_release"
    }
    assert "no load takes the path from line" in functions["memfd_folio_has_extra_refs"]["reason"]
    assert "no load calls it" in functions["replace_page_cache_folio"]["reason"]
    assert "removes a call of lru_add_drain()" in functions["memfd_tag_pins"]["reason"]
