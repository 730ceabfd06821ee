# SPDX-License-Identifier: GPL-2.0
"""Tests the audit of the sites that a patch leaves alone when it changes the dead value."""

import json

import pytest
from c_patches import check, series, written

from folio_storm.analyze.raw import audit
from folio_storm.analyze.raw.audit import Audit, Site, State
from folio_storm.check.case import Report, Status
from folio_storm.check.result import Result
from folio_storm.errors import Exit
from folio_storm.paths import PATCHES
from folio_storm.verdict import Verdict

[FROZEN_ZONE] = series("correct/frozen-zone")
REVIEWED = PATCHES / "reviewed.txt"
HEADER, SMALL = "include/linux/page_ref.h", "mm/page_frag_cache.c"
END_OF_HEADER = "static inline void folio_ref_unfreeze("
END_OF_SMALL = "EXPORT_SYMBOL(page_frag_free);\n"
REVIVERS = {"page_handle_poison", "me_huge_page", "try_memory_failure_hugetlb", "memory_failure"}

HELPERS = """
static inline void page_is_over(struct page *page) { atomic_set(&page->_refcount, 0); }
static inline void set_page_zero(struct page *page) { set_page_count(page, 0); }
static inline void pages_are_over(struct page *page, int nr)
{
	while (nr--)
		page_is_over(page + nr);
}
static inline void store_word(int word, struct page *page) { atomic_set(&page->_refcount, word); }
#define PAGE_IS_OVER(page) atomic_set(&(page)->_refcount, 0)
static inline void take_anyway(struct page *page)
{
	int seen = atomic_read(&page->_refcount);

	while (!atomic_try_cmpxchg(&page->_refcount, &seen, seen < 0 ? 1 : seen + 1))
		;
}
static inline void page_ref_revive(struct page *page) { atomic_inc(&page->_refcount); }
static inline void drop_quietly(struct page *page) { page_ref_dec_and_test(page); }
"""
STATICS = """
static void wrapper(struct page *page, int word) { atomic_set(&page->_refcount, word); }
static void guarded(struct page *page, int word) { if (word) store_word(word, page); }
"""
# Each case is the body of a function with the parameters `page`, `pages` and `n`, and the violation
# or status expected of its worst site. None means that it has no site.
BODIES = {
    "own_helper": ("page_is_over(page);", "gettable_dead_page"),
    "own_helper_for_many": ("pages_are_over(page, n);", "gettable_dead_page"),
    "own_macro": ("PAGE_IS_OVER(pages[n]);", "gettable_dead_page"),
    "own_argument": ("store_word(0, page);", "gettable_dead_page"),
    "own_wrapper": ("wrapper(page, 0);", "gettable_dead_page"),
    "open_coded": ("atomic_set(&page[n]._refcount, 0);", "gettable_dead_page"),
    "plain_store": ("page_folio(page)->_refcount.counter = 0;", "gettable_dead_page"),
    "open_coded_freeze": ("atomic_cmpxchg(&page->_refcount, 1, 0);", "gettable_dead_page"),
    "tails": (
        "for (int i = 0; i < n; i++) store_word(i ? 0 : 1, page + i);",
        "gettable_dead_page",
    ),
    "store_after_put": ("if (n) put_page(page); init_page_count(page);", "lost_reference"),
    "unknown_word": ("store_word(n, page);", "unsettled"),
    "revives_in_name_only": ("page_ref_revive(page);", "unsettled"),
    "after_a_failed_get": ("if (!get_page_unless_zero(page)) page_ref_inc(page);", "unsettled"),
    "after_a_look": ("if (page_ref_count(page)) page_ref_inc(page);", "unsettled"),
    "after_a_put": ("get_page(page); put_page(page); page_ref_inc(page);", "unsettled"),
    "another_page": ("get_page(pages[0]); page_ref_inc(pages[1]);", "unsettled"),
    "put_on_one_path": ("page_ref_dec(page); if (n) put_page(page);", "unsettled"),
    "returns_the_count": ("page_ref_dec_return(page);", "unsettled"),
    "tests_without_a_claim": ("atomic_dec_and_test(&page->_refcount);", "unsettled"),
    "compiled_away": ("\n#ifdef CONFIG_HIGHMEM\npage_ref_dec(page);\n#endif\n", "unsettled"),
    "zero_in_name_only": ("set_page_zero(page);", "settled"),
    "any_count": ("set_page_count(page, n);", "settled"),
    "dead_word": ("wrapper(page, PAGE_REF_DEAD);", "settled"),
    "put_or_store": ("if (n) put_page(page); else init_page_count(page);", "settled"),
    "revives": ("take_anyway(page);", "settled"),
    "claims": ("drop_quietly(page);", "settled"),
    "after_a_get": ("if (get_page_unless_zero(page)) page_ref_add(page, n);", "settled"),
    "allocated": ("page = alloc_page(GFP_KERNEL); if (page) page_ref_add(page, n);", "settled"),
    "put_later": ("page_ref_sub(pages[n], 3); put_page(pages[n]);", "settled"),
    "never_stores_zero": ("guarded(page, 0);", None),
    "tested": ("if (get_page_unless_zero(page)) put_page_testzero(page);", None),
    "only_reads": ('pr_info("%d", atomic_read(&page->_refcount));', None),
    "in_a_comment": ("/* set_page_count(page, 0); */", None),
}


def raw_counts(cli, *words):
    done = cli("analyze", "--raw-counts", "--json", *words)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


def sites(result, status=None):
    return [it for it in result["raw_counts"]["sites"] if status in (None, it["status"])]


def functions(result, status):
    return {it["function"] for it in sites(result, status)}


def test_the_whole_tree_is_listed(cli):
    status, result = raw_counts(cli)
    assert (status, result["raw_counts"]["dead"]) == (Exit.PASS, [0])
    found = {(it["file"], it["function"], it["operation"]) for it in sites(result)}
    assert found > {
        ("mm/page_alloc.c", "__free_pages_core", "store"),
        ("drivers/pci/p2pdma.c", "p2pmem_alloc_mmap", "store"),
        ("mm/memory-failure.c", "page_handle_poison", "increment"),
        ("fs/dax.c", "dax_fault_iter", "increment"),
        ("drivers/virtio/virtio_mem.c", "virtio_mem_fake_offline_cancel_offline", "increment"),
        ("net/core/datagram.c", "zerocopy_fill_skb_from_iter", "decrement"),
        ("arch/sparc/mm/srmmu.c", "pte_free", "decrement"),
    }
    assert not {it["call"] for it in sites(result)} & {"folio_get", "folio_ref_sub_and_test"}


def test_a_folder_is_listed_alone(cli):
    lines = cli("analyze", "--raw-counts", "net/core/").stdout.splitlines()
    listed = [it.split(":")[0].strip() for it in lines if it.startswith("  ")]
    assert set(listed) == {f"net/core/{it}.c" for it in ("datagram", "net_test", "skbuff")}
    assert lines[-1] == "verdict: pass"
    done = cli("analyze", "--raw-counts", "net/kore")
    assert (done.returncode, "'net/core'" in done.stderr) == (Exit.USAGE, True)


def test_a_site_is_judged_by_what_it_does(cli, tmp_path):
    params = "struct page *page, struct page **pages, int n"
    code = "".join(f"void {it}({params})\n{{\n{body}\n}}\n" for it, (body, _) in BODIES.items())
    edits = [
        (HEADER, END_OF_HEADER, HELPERS + END_OF_HEADER),
        (SMALL, END_OF_SMALL, END_OF_SMALL + STATICS + code),
    ]
    patches = "--patch", FROZEN_ZONE, "--patch", written(tmp_path, edits)
    status, result = raw_counts(cli, *patches, SMALL)
    assert (status, result["raw_counts"]["dead"]) == (Exit.FAIL, [0xD0000000])
    order = sorted(sites(result), key=lambda it: -list(State).index(it["status"]))
    worst = {it["function"]: it["kind"] or it["status"] for it in order}
    assert {it: worst.get(it) for it in BODIES} == {it: BODIES[it][1] for it in BODIES}
    assert not {"wrapper", "guarded"} & worst.keys()


def test_a_new_dead_value_is_no_pass_until_every_site_is_settled(cli, tmp_path):
    status, result = check(cli, FROZEN_ZONE, "--accept", "analyzed", "--reviewed", REVIEWED)
    assert (status, result["violations"]["list"]) == (Exit.INCONCLUSIVE, [])
    # folio_storm's own kernel patches had to convert exactly these functions.
    left = REVIVERS | {"virtio_mem_fake_offline_cancel_offline"}
    assert functions(result, "unsettled") == {it["site"]["function"] for it in result["doubts"]}
    assert functions(result, "unsettled") == left

    more = (f"{it['file']} {it['function']}(): trust me\n" for it in sites(result, "unsettled"))
    (tmp_path / "reviewed").write_text(REVIEWED.read_text() + "".join(more))
    done = cli("check", FROZEN_ZONE, "--reviewed", tmp_path / "reviewed")
    assert (done.returncode, done.stdout.endswith("raw counts reviewed)\n")) == (Exit.PASS, True)


def test_a_store_of_zero_fails_in_a_file_that_the_patch_left_alone(cli, tmp_path):
    text = FROZEN_ZONE.read_text()
    assert "v ?: PAGE_REF_DEAD" in text
    (patch := tmp_path / "raw.patch").write_text(text.replace("v ?: PAGE_REF_DEAD", "(v)"))
    (tmp_path / "reviewed").write_text("mm/page_alloc.c __free_pages_core: trust me\n")
    done = cli("check", patch, "--reviewed", tmp_path / "reviewed")
    assert done.returncode == Exit.FAIL
    failed = [it.split(":")[0] for it in done.stdout.splitlines() if ": gettable_dead_page:" in it]
    assert (len(failed), failed.count("mm/page_alloc.c")) == (9, 3)
    assert "drivers/pci/p2pdma.c" in failed
    assert "page_ref_inc in page_handle_poison()" in done.stdout


def test_a_store_in_place_of_an_increment_is_no_fix(cli, tmp_path):
    file = "mm/memory-failure.c"
    edits = [(file, f"page_ref_inc({it});", f"init_page_count({it});") for it in ("page", "p")]
    _, result = raw_counts(cli, "--patch", FROZEN_ZONE, "--patch", written(tmp_path, edits), file)
    [found] = result["violations"]["list"]
    assert (found["kind"], found["function"]) == ("lost_reference", "page_handle_poison")
    assert functions(result, "unsettled") == REVIVERS - {"page_handle_poison"}


@pytest.mark.slow
def test_a_dead_value_behind_a_static_key_is_noticed(cli, tmp_path):
    put = "int ret = atomic_dec_and_test(&page->_refcount);\n"
    claim = "if (ret && static_branch_unlikely(&moved)) atomic_set(&page->_refcount, INT_MIN);\n"
    get = "bool ret = atomic_add_unless(&page->_refcount, nr, 0);"
    add = "bool ret = static_branch_unlikely(&moved) ? atomic_add_return(nr, &page->_refcount) > 0 "
    count = "static inline int page_ref_count("
    edits = [
        (
            HEADER,
            count,
            f"#include <linux/jump_label.h>\nDECLARE_STATIC_KEY_FALSE(moved);\n{count}",
        ),
        (HEADER, put, put + claim),
        (HEADER, get, f"{add}: {get.partition('= ')[2]}"),
        (SMALL, END_OF_SMALL, f"{END_OF_SMALL}DEFINE_STATIC_KEY_FALSE(moved);\n"),
    ]
    status, result = raw_counts(cli, "--patch", written(tmp_path, edits), "mm/hugetlb.c")
    assert (status, result["raw_counts"]["dead"]) == (Exit.FAIL, [0, 0x80000000])
    assert functions(result, "broken") == {"hugetlb_folio_init_tail_vmemmap"}


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "status"), [("v - 1", Exit.PASS), ("v ? v - 1 : 0", Exit.FAIL)])
def test_where_the_count_is_biased_a_raw_zero_is_one_reference(cli, tmp_path, stored, status):
    word = "&page->_refcount"
    edits = [
        (HEADER, f"return atomic_read({word});", f"return atomic_read({word}) + 1;"),
        (HEADER, f"atomic_set({word}, v);", f"atomic_set({word}, {stored});"),
        (HEADER, f"atomic_dec_and_test({word});", f"atomic_add_negative(-1, {word});"),
        (HEADER, f"atomic_add_unless({word}, nr, 0);", f"atomic_add_unless({word}, nr, -1);"),
        (HEADER, f"({word}, count, 0) == count", f"({word}, count - 1, -1) == count - 1"),
    ]
    found, result = raw_counts(cli, "--patch", written(tmp_path, edits), "mm/mm_init.c")
    assert (found, result["raw_counts"]["dead"]) == (status, [0xFFFFFFFF])
    assert "__init_single_page" in functions(result, "settled")


def test_our_own_series_passes_the_same_audit(cli):
    status, result = raw_counts(cli, "--kernel", "handoff", "--reviewed", REVIEWED)
    assert status == Exit.PASS, result["reason"] or result["violations"]
    assert result["raw_counts"]["dead"] == [0x80000000, 0xD0000000]
    assert functions(result, "settled") > REVIVERS
    used = {(it["file"], it["function"]) for it in sites(result, "reviewed")}
    assert used == audit.reviews(REVIEWED).keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "dead-pages-at-zero",
            [
                ("__free_pages_core", "broken"),
                ("post_alloc_hook", "settled"),
                ("set_buddy_order", "settled"),
            ],
        ),
        ("revived-by-an-increment", [("__page_frag_alloc_align", "unsettled")]),
    ],
)
def test_a_patch_on_our_series_answers_only_for_its_own_sites(cli, name, expected):
    words = *series(f"callers/{name}"), "--kernel", "handoff", "--accept", "analyzed"
    status, result = check(cli, *words)
    assert status == (Exit.FAIL if expected[0][1] == "broken" else Exit.INCONCLUSIVE)
    assert sorted((it["function"], it["status"]) for it in sites(result)) == expected


@pytest.mark.slow
def test_our_series_is_audited_under_the_option_that_it_adds(cli):
    _, result = check(cli, *sorted(PATCHES.glob("*.patch")), "--reviewed", REVIEWED)
    assert {it["status"] for it in sites(result)} == {"settled", "reviewed"}


def test_the_tracker_settles_the_increments_and_decrements_that_ran():
    def verdict(operation, ran):
        site = Site("mm/a.c", 7, "f", "helper", operation, True, State.UNSETTLED, "why", None)
        reports = {
            Status.ANALYZED: Report(audit=Audit([0x80000000], [site])),
            Status.RAN: Report(ran_sites=ran),
        }
        return Result(None, reports, (), 0).verdict

    assert verdict("increment", {("mm/a.c", 7)}) == Verdict.PASS
    assert verdict("decrement", {("mm/a.c", 8), ("mm/b.c", 7)}) == Verdict.INCONCLUSIVE
    assert verdict("store", {("mm/a.c", 7)}) == Verdict.INCONCLUSIVE


@pytest.mark.parametrize("line", ["mm/gup.c: no function", "mm/gup.c folio_add_pin:", ": why"])
def test_a_review_needs_a_function_and_a_reason(cli, tmp_path, line):
    (tmp_path / "reviewed").write_text(f"# A comment: it is passed over.\n\n{line}\n")
    done = cli("check", "--reviewed", tmp_path / "reviewed")
    assert (done.returncode, "line 3 of" in done.stderr) == (Exit.USAGE, True)
