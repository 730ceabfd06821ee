# SPDX-License-Identifier: GPL-2.0
"""Tests of `check` on correct and broken edits to batches, destructors, helpers and static keys."""

import json

import pytest
from c_patches import check, series, written

from folio_storm.errors import Exit

REF, MM, FOLIO = "include/linux/page_ref.h", "include/linux/mm.h", "mm/folio.c"
FRAG, ALLOC = "mm/page_frag_cache.c", "mm/page_alloc.c"
GET = "\tbool ret = atomic_add_unless(&page->_refcount, nr, 0);\n"
PUT = "\tint ret = atomic_dec_and_test(&page->_refcount);\n"
FOLIO_PUT = "void __folio_put(struct folio *folio)\n"
HUGETLB = "\tif (folio_test_hugetlb(folio)) {\n\t\tfree_huge_folio(folio);\n\t\treturn;\n\t}\n"
UNCHARGE = "\tmem_cgroup_uncharge(folio);\n"
UNLOCK = "\t\t\t\tlruvec_unlock_irqrestore(lruvec, flags);\n\t\t\t\tlruvec = NULL;\n\t\t\t}\n"
LIMIT = "\tif (unlikely(__folio_ref_count_over_limit(folio, ref_count)))\n\t\treturn false;\n"
BLIND = "page_ref_count(page) && atomic_add_return(nr, &page->_refcount)"
CHECKED = "atomic_fetch_add_unless(&page->_refcount, nr, 0)"


def declared(declaration, definition):
    first = "static inline int page_ref_count("
    return [
        (REF, first, f"{declaration}\n{first}"),
        (FOLIO, FOLIO_PUT, f"{definition}\n{FOLIO_PUT}"),
    ]


def behind(key, get):
    return (REF, GET, GET.replace("= ", f"= static_branch_unlikely(&{key}) ? {get} : "))


def new_key(get):
    key = declared("DECLARE_STATIC_KEY_FALSE(fast_get);", "DEFINE_STATIC_KEY_FALSE(fast_get);")
    return [*key, behind("fast_get", get)]


def old_key(get):
    first = "static inline int page_ref_count("
    return [
        (REF, first, f"DECLARE_STATIC_KEY_FALSE(init_on_free);\n{first}"),
        behind("init_on_free", get),
    ]


def locked_put(kind, lock, unlock):
    body = f"\tunsigned long flags;\n\tbool last;\n\t{lock};\n\tlast = folio_put_testzero(folio);\n"
    return [
        (
            MM,
            "\tif (folio_put_testzero(folio))\n",
            "\tbool put_locked(struct folio *folio);\n\tif (put_locked(folio))\n",
        ),
        (
            FOLIO,
            FOLIO_PUT,
            f"static DEFINE_{kind}(put_lock);\nbool put_locked(struct folio *folio)\n{{\n"
            f"{body}\t{unlock};\n\treturn last;\n}}\n{FOLIO_PUT}",
        ),
    ]


def helper(head, body):
    last = "static inline void put_page(struct page *page)\n"
    return [(MM, last, f"static inline {head}\n{{\n\t{body}\n}}\n\n{last}")]


# Each entry has the edits, the kind that must be found, and a part of its message.
WRONG = {
    "no hugetlb branch": ([(FOLIO, HUGETLB, "")], "wrong_destructor", "hugetlb folio"),
    "no device branch": (
        [(FOLIO, "if (unlikely(folio_is_zone_device(folio))) {", "if (!folio) {")],
        "wrong_destructor",
        "device folio",
    ),
    "no uncharge": ([(FOLIO, UNCHARGE, "")], "wrong_destructor", "charged to a cgroup"),
    "no unqueue": (
        [(FOLIO, f"\tfolio_unqueue_deferred_split(folio);\n{UNCHARGE}", UNCHARGE)],
        "wrong_destructor",
        "queued for a split",
    ),
    "an early uncharge": (
        [(FOLIO, UNCHARGE, ""), (FOLIO, HUGETLB, HUGETLB + UNCHARGE)],
        "wrong_destructor",
        "uncharged a folio",
    ),
    "LRU flags left": (
        [(FOLIO, "\t\t__folio_clear_lru_flags(folio);\n", "\t\t__folio_clear_lru(folio);\n")],
        "wrong_destructor",
        "flags of the LRU",
    ),
    "a batch with no uncharge": (
        [(FOLIO, "\tmem_cgroup_uncharge_folios(folios);\n", "")],
        "wrong_destructor",
        "charged to a cgroup",
    ),
    "a batch that is not packed": (
        [(FOLIO, "\t\tif (j != i)\n\t\t\tfolios->folios[j] = folio;\n", "")],
        "lost_reference",
        "under a holder",
    ),
    "a batch that is not emptied": (
        [(FOLIO, "\tif (!j) {\n\t\tfolio_batch_reinit(folios);\n", "\tif (!j) {\n")],
        "assertion",
        "not empty",
    ),
    "a batch that keeps its lock": (
        [
            (
                FOLIO,
                "\tif (lruvec)\n\t\tlruvec_unlock_irqrestore(lruvec, flags);\n\tif (!j)",
                "\tif (!j)",
            )
        ],
        "leak",
        "lru_lock held",
    ),
    "hugetlb under the lock": (
        [(FOLIO, f"\t\t\tif (lruvec) {{\n{UNLOCK}\t\t\tfree_huge_folio", "\t\t\tfree_huge_folio")],
        "assertion",
        "under an lru_lock",
    ),
    "the huge zero folio is put": (
        [(FOLIO, "\t\tif (is_huge_zero_folio(folio))\n\t\t\tcontinue;\n", "")],
        "lost_reference",
        "huge zero folio",
    ),
    "a hole ends the batch": (
        [
            (
                FOLIO,
                "\t\tif (!folio)\n\t\t\tcontinue;\n\n\t\tif (is_huge",
                "\t\tif (!folio)\n\t\t\tbreak;\n\n\t\tif (is_huge",
            )
        ],
        "leak",
        "another folio",
    ),
    "an encoded count is passed over": (
        [(FOLIO, "refs[fbatch.nr] = encoded_nr_pages(encoded[++i]);", "i++;")],
        "leak",
        "another folio",
    ),
    "counts of an earlier batch": (
        [
            (
                FOLIO,
                "\t\trefs[fbatch.nr] = 1;\n",
                "\t\tif (i < 2 * FOLIO_BATCH_SIZE)\n\t\t\trefs[fbatch.nr] = 1;\n",
            )
        ],
        "lost_reference",
        "another folio",
    ),
    "a slab is put": (
        [
            (
                MM,
                "\tif (folio_test_slab(folio) || folio_test_large_kmalloc(folio))\n"
                "\t\treturn;\n\n\tfolio_put",
                "\tfolio_put",
            )
        ],
        "assertion",
        "own assertions",
    ),
    "no limit": ([(MM, LIMIT, "")], "differs_from_mainline", "checked get"),
    "a refusal that keeps its reference": (
        [(MM, f"{LIMIT}\tfolio_ref_inc(folio);\n", f"\tfolio_ref_inc(folio);\n{LIMIT}")],
        "leak",
        "_refcount is higher",
    ),
    "try_get_page() of a tail": (
        [(MM, "folio_get_checked(page_folio(page))", "folio_get_checked((struct folio *)page)")],
        "differs_from_mainline",
        "get failed",
    ),
    "a range that is one too long": (
        [
            (
                "mm/internal.h",
                "for (; nr_pages--; pfn++)",
                "for (nr_pages += nr_pages > 1; nr_pages--; pfn++)",
            )
        ],
        "leak",
        "after the range",
    ),
    "a count that is read afterwards": (
        [
            (
                REF,
                "int ret = atomic_dec_return(&page->_refcount);",
                "int ret = (atomic_dec_return(&page->_refcount), page_ref_count(page));",
            )
        ],
        "assertion",
        "race's assertion",
    ),
    "a relaxed decrement that returns": (
        [(REF, "atomic_sub_return(nr, &folio", "atomic_sub_return_relaxed(nr, &folio")],
        "stale_payload",
        "last put",
    ),
    "a barrier after the free": (
        [
            (
                MM,
                "\tif (folio_put_testzero(folio))\n\t\t__folio_put(folio);\n",
                "\tif (!atomic_dec_return_release(&folio->_refcount))\n"
                "\t\t__folio_put(folio);\n\tsmp_mb();\n",
            )
        ],
        "stale_payload",
        "DAX",
    ),
    "a put that sleeps": (
        locked_put("MUTEX", "mutex_lock(&put_lock)", "mutex_unlock(&put_lock)"),
        "assertion",
        "may sleep",
    ),
    "a lock that an interrupt takes too": (
        locked_put("SPINLOCK", "spin_lock(&put_lock)", "spin_unlock(&put_lock)"),
        "hang",
        "does not end",
    ),
    "a new key that is off": (new_key(BLIND), "use_after_free", "free page"),
    "an old key that is off": (old_key(BLIND), "use_after_free", "free page"),
    "a new get that looks and then adds": (
        helper("bool page_try_pin(struct page *page, int nr)", f"return {BLIND};"),
        "use_after_free",
        "free page",
    ),
    "a new put that skips the destructor": (
        helper(
            "void folio_put_fast(struct folio *folio)",
            "void free_frozen_pages(struct page *page, unsigned int order);\n"
            "\tif (folio_put_testzero(folio))\n"
            "\t\tfree_frozen_pages(&folio->page, folio_order(folio));",
        ),
        "wrong_destructor",
        "went to the allocator",
    ),
}
RIGHT = {
    "hugetlb first": [
        (FOLIO, HUGETLB, ""),
        (FOLIO, f"{FOLIO_PUT}{{\n", f"{FOLIO_PUT}{{\n{HUGETLB}"),
    ],
    "an assertion after the LRU": [
        (FOLIO, UNCHARGE, f"\tVM_BUG_ON_FOLIO(folio_test_lru(folio), folio);\n{UNCHARGE}")
    ],
    "a batch that always stores": [
        (FOLIO, "\t\tif (j != i)\n\t\t\tfolios->folios[j]", "\t\tfolios->folios[j]")
    ],
    "a batch with an early end": [
        (
            FOLIO,
            "\t\tif (j != i)\n\t\t\tfolios->folios[j] = folio;\n\t\tj++;\n",
            "\t\tfolios->folios[j++] = folio;\n\t\tif (j == folios->nr)\n\t\t\tbreak;\n",
        )
    ],
    "the count by a fetch": [
        (
            REF,
            "atomic_sub_return(nr, &folio->_refcount)",
            "atomic_fetch_sub(nr, &folio->_refcount) - nr",
        )
    ],
    "a checked get by a cmpxchg": [
        (MM, f"{LIMIT}\tfolio_ref_inc(folio);\n", f"{LIMIT}\tfolio_ref_add(folio, 1);\n")
    ],
    "a range by pointers": [
        (
            "mm/internal.h",
            "\tfor (; nr_pages--; pfn++)\n\t\tset_page_refcounted(pfn_to_page(pfn));",
            "\twhile (nr_pages--)\n\t\tset_page_refcounted(pfn_to_page(pfn) + nr_pages);",
        )
    ],
    "a lock with interrupts off": locked_put(
        "SPINLOCK",
        "spin_lock_irqsave(&put_lock, flags)",
        "spin_unlock_irqrestore(&put_lock, flags)",
    ),
    "a new key": new_key(CHECKED),
    "an old key": old_key(CHECKED),
    "a new get": helper("bool page_try_pin(struct page *page, int nr)", f"return {CHECKED};"),
    "a new put": helper(
        "void put_page_refs(struct page *page, unsigned int nr)",
        "folio_put_refs(page_folio(page), nr);",
    ),
}
QUICK = {"no hugetlb branch", "a new key that is off", "a new get"}


def cases(edits):
    return [pytest.param(it, marks=[] if it in QUICK else [pytest.mark.slow]) for it in edits]


def first_faults(result):
    return [it for it in result["violations"]["list"] if not it["consequence"]]


@pytest.mark.parametrize("what", cases(WRONG))
def test_a_wrong_edit_fails_for_its_reason(cli, tmp_path, what):
    edits, kind, words = WRONG[what]
    status, result = check(cli, written(tmp_path, edits))
    found = {(it["kind"], it["detail"]) for it in first_faults(result)}
    assert status == Exit.FAIL, result["reason"]
    assert [it for it in found if it[0] == kind and words in it[1]], found
    assert all(it["site"] for it in result["violations"]["list"])


@pytest.mark.parametrize("what", cases(RIGHT))
def test_a_right_edit_passes(cli, tmp_path, what):
    status, result = check(cli, written(tmp_path, RIGHT[what]))
    assert status == Exit.PASS, result["reason"] or {it["detail"] for it in first_faults(result)}
    assert {it["status"] for it in result["functions"]} == {"explored"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "edits",
    [
        helper("void folio_put_many(struct folio *folio, int nr)", "folio_put(folio);"),
        helper("bool folio_is_shared(struct folio *folio)", "return folio_ref_count(folio) > 2;"),
        # The harness calls these two functions for its own setup, and does not judge them.
        [("include/linux/mm_inline.h", "\t\t\t-folio_nr_pages(folio));", "\t\t\t-1);")],
        [(ALLOC, "\t__SetPageHead(page);\n", "\t__SetPageHead(page);\n\tpage->private = 1;\n")],
    ],
)
def test_what_the_scenarios_cannot_judge_is_no_pass(cli, tmp_path, edits):
    assert check(cli, written(tmp_path, edits))[0] == Exit.INCONCLUSIVE


@pytest.mark.slow
@pytest.mark.parametrize("what", ["a new key that is off", "a new get that looks and then adds"])
def test_the_saved_race_has_its_key_or_its_helper(cli, tmp_path, what):
    patch = written(tmp_path, WRONG[what][0])
    cli("check", patch, "--results", tmp_path)
    words = "--json", "--protocol", "kernel", "--patch", patch, tmp_path / "use_after_free.race"
    again = json.loads(cli("explore", *words).stdout)
    assert "use_after_free" in {it["kind"] for it in first_faults(again)}


@pytest.mark.slow
def test_a_barrier_on_the_wrong_side_is_noted(cli, tmp_path):
    freeze = "likely(atomic_cmpxchg(&page->_refcount, count, 0) == count);"
    weaker = "(smp_mb(), atomic_cmpxchg_acquire(&page->_refcount, count, 0) == count);"
    status, result = check(
        cli, written(tmp_path, [(REF, freeze, weaker.replace("smp_mb()", "({ smp_mb(); })"))])
    )
    assert status == Exit.PASS
    assert [it["detail"] for it in result["notes"]] == [
        "a freeze is not fully ordered, unlike mainline's"
    ]


def test_the_stolen_zero_is_seen_through_page_frag_free(cli):
    _, result = check(cli, *series("broken/locked-bit-own-put"))
    stolen = [it for it in first_faults(result) if it["kind"] == "wrong_destructor"]
    assert {it["site"]["function"] for it in stolen} == {
        "page_frag_free",
        "__page_frag_cache_drain",
    }


@pytest.mark.slow
def test_each_difference_is_allowed_alone(cli):
    others = "--allow", "wrong_destructor,leak,stale_payload"
    patch = series("broken/locked-bit")

    def refused(*words):
        status, result = check(cli, *words)
        found = {it["case"] or it["kind"] for it in first_faults(result) if not it["allowed"]}
        assert status == Exit.FAIL or not found
        return found

    assert refused(*patch, *others) == {"count_zero_then_live", "last_put_moves"}
    assert refused(*patch, *others, "--allow", "last_put_moves") == {"count_zero_then_live"}
    assert refused(*patch, *others, "--allow", "differs_from_mainline") == set()
    one_try = series("broken/one-try")
    assert refused(*one_try, "--allow", "last_put_moves") == {"get_fails_on_live_page"}
    assert cli("check", *one_try, "--allow", "get_fails_on_live_page").returncode == Exit.PASS
    done = cli("check", *patch, *others, "--allow", "last_put_moves")
    assert done.stdout.endswith("verdict: fail (count_zero_then_live)\n")
