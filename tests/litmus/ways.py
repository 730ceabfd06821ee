# SPDX-License-Identifier: GPL-2.0
"""The ways to order a get, a put, a freeze and an unfreeze, as C that herd7 reads too.

A way uses `ref` for the word, `n` for its operand, and r0 to r2 for what it finds.
"""

from itertools import product
from typing import NamedTuple

SUFFIXES = ("_relaxed", "_acquire", "_release", "")
BEFORE = (
    *("", "smp_mb();", "smp_mb__before_atomic();", "smp_mb__after_atomic();"),
    *("smp_rmb();", "smp_wmb();", "smp_rmb(); smp_wmb();"),
)
AFTER = (
    *("", "smp_mb();", "smp_mb__after_atomic();", "smp_mb__before_atomic();"),
    *("smp_rmb();", "smp_wmb();", "r2 = atomic_read_acquire(ref);"),
    "r2 = atomic_read(ref); smp_mb__after_atomic();",
    "r2 = atomic_read(ref); smp_rmb();",
    "smp_mb__before_atomic(); r2 = atomic_cmpxchg_relaxed(ref, 77, 78);",
)


class Way(NamedTuple):
    operation: str
    code: str
    # Conditions that all hold if it succeeded, or was the last.
    success: tuple[str, ...] = ()


def _around(operation, cores, after=AFTER):
    for before, (core, success), later in product(BEFORE, cores, after):
        # The result depends on each value that was read, as it does in real code.
        looks = ("r2 != 77",) if "r2" in later else ()
        yield Way(operation, f"{before} {core} {later}".strip(), (*success, *looks))


def _get(suffix):
    code = f"r0 = atomic_read(ref); if (r0 != 0) r1 = atomic_cmpxchg{suffix}(ref, r0, r0 + n);"
    return code, ("r0 != 0", "r1 == r0")


def _freeze(suffix):
    return f"r1 = atomic_cmpxchg{suffix}(ref, n, 0);", ("r1 == n",)


def _put(suffix):
    return f"r1 = atomic_sub_return{suffix}(n, ref);", ("r1 == 0",)


# These two are wrong in other ways too, but only they have an update that returns nothing.
BLIND_GET = "r0 = atomic_read(ref); if (r0 != 0) atomic_add(n, ref);", ("r0 != 0",)
BLIND_PUT = "atomic_sub(n, ref); r1 = atomic_read(ref);", ("r1 == 0",)
STORES = (
    *("atomic_set(ref, n);", "atomic_set_release(ref, n);", "atomic_add(n, ref);"),
    "r1 = atomic_read(ref); atomic_set(ref, n);",
    *(f"r1 = atomic_xchg{suffix}(ref, n);" for suffix in SUFFIXES),
)

WAYS = {
    "get": list(_around("get", list(map(_get, SUFFIXES)))),
    "put": list(_around("put", [*map(_put, SUFFIXES), BLIND_PUT])),
    "freeze": list(_around("freeze", list(map(_freeze, SUFFIXES)))),
    "unfreeze": list(_around("unfreeze", [(it, ()) for it in STORES], ("", "smp_mb();"))),
}
# Such an add may land on the frozen page, where the question of its ordering makes no sense. The
# explorer tells that case apart only if the get ends there and the unfreeze is one store.
BLIND_GETS = list(_around("get", [BLIND_GET], [it for it in AFTER if "r2" not in it]))
MAINLINE = {
    "get": Way("get", *_get("")),
    "put": Way("put", *_put("")),
    "freeze": Way("freeze", *_freeze("")),
    "unfreeze": Way("unfreeze", "atomic_set_release(ref, n);"),
}

# For each operation: how its function begins, and its operand.
FUNCTIONS = {
    "get": ("static inline bool page_ref_add_unless_zero(struct page *page, int nr)\n{\n", "nr"),
    "put": ("static inline int page_ref_dec_and_test(struct page *page)\n{\n", "1"),
    "freeze": ("static inline int page_ref_freeze(struct page *page, int count)\n{\n", "count"),
    "unfreeze": (
        "static inline void page_ref_unfreeze(struct page *page, int count)\n{\n",
        "count",
    ),
}


def edits(keys):
    """Edits to the stock tree that put each way behind the static key that `keys` has for it."""
    anchor = "void __folio_put(struct folio *folio)\n"
    defined = "".join(f"DEFINE_STATIC_KEY_FALSE({it});\n" for it in keys.values())
    yield "mm/folio.c", anchor, defined + anchor
    for operation, (head, operand) in FUNCTIONS.items():
        own = {way: key for way, key in keys.items() if way.operation == operation}
        declared = "".join(f"DECLARE_STATIC_KEY_FALSE({it});\n" for it in own.values())
        body = f"atomic_t *ref = &page->_refcount;\nint n = {operand}, r0 = 0, r1 = 0, r2 = 0;\n"
        for way, key in own.items():
            result = " && ".join(way.success)
            body += f"if (static_branch_unlikely(&{key})) {{ {way.code} return {result}; }}\n"
        yield "include/linux/page_ref.h", head, declared + head + body
