# SPDX-License-Identifier: GPL-2.0
"""Implementations of a get, a put, a freeze and an unfreeze, which differ in their memory ordering.

Each is C that both the compiler and herd7 accept. It uses `ref` for the refcount, `n` for its
operand, and r0 to r2 for the values that it reads.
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


class Implementation(NamedTuple):
    operation: str
    code: str
    # The conditions that all hold if the operation succeeded, or for a put, if it was the last.
    success: tuple[str, ...] = ()


def _around(operation, cores, after=AFTER):
    for before, (core, success), later in product(BEFORE, cores, after):
        # The result depends on each value that was read, as it does in real code.
        looks = ("r2 != 77",) if "r2" in later else ()
        yield Implementation(operation, f"{before} {core} {later}".strip(), (*success, *looks))


def _get(suffix):
    code = f"r0 = atomic_read(ref); if (r0 != 0) r1 = atomic_cmpxchg{suffix}(ref, r0, r0 + n);"
    return code, ("r0 != 0", "r1 == r0")


def _freeze(suffix):
    return f"r1 = atomic_cmpxchg{suffix}(ref, n, 0);", ("r1 == n",)


def _put(suffix):
    return f"r1 = atomic_sub_return{suffix}(n, ref);", ("r1 == 0",)


# These two have other bugs too, but no other implementation uses an atomic that returns no value.
VOID_GET = "r0 = atomic_read(ref); if (r0 != 0) atomic_add(n, ref);", ("r0 != 0",)
VOID_PUT = "atomic_sub(n, ref); r1 = atomic_read(ref);", ("r1 == 0",)
STORES = (
    *("atomic_set(ref, n);", "atomic_set_release(ref, n);", "atomic_add(n, ref);"),
    "r1 = atomic_read(ref); atomic_set(ref, n);",
    *(f"r1 = atomic_xchg{suffix}(ref, n);" for suffix in SUFFIXES),
)

IMPLEMENTATIONS = {
    "get": list(_around("get", list(map(_get, SUFFIXES)))),
    "put": list(_around("put", [*map(_put, SUFFIXES), VOID_PUT])),
    "freeze": list(_around("freeze", list(map(_freeze, SUFFIXES)))),
    "unfreeze": list(_around("unfreeze", [(it, ()) for it in STORES], ("", "smp_mb();"))),
}
# VOID_GET's add may land on a frozen page, where it makes no sense to ask about its ordering. The
# explorer recognises that case only if the add is the get's last access to the refcount and the
# unfreeze is a single store. So these gets are kept apart, and are tested only against MAINLINE.
VOID_GETS = list(_around("get", [VOID_GET], [it for it in AFTER if "r2" not in it]))
MAINLINE = {
    "get": Implementation("get", *_get("")),
    "put": Implementation("put", *_put("")),
    "freeze": Implementation("freeze", *_freeze("")),
    "unfreeze": Implementation("unfreeze", "atomic_set_release(ref, n);"),
}

# For each operation, the first lines of its kernel function, and the name of its operand there.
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
    """Yields edits to the stock tree that put each implementation in `keys` behind its key."""
    anchor = "void __folio_put(struct folio *folio)\n"
    defined = "".join(f"DEFINE_STATIC_KEY_FALSE({it});\n" for it in keys.values())
    yield "mm/folio.c", anchor, defined + anchor
    for operation, (head, operand) in FUNCTIONS.items():
        own = {impl: key for impl, key in keys.items() if impl.operation == operation}
        declared = "".join(f"DECLARE_STATIC_KEY_FALSE({it});\n" for it in own.values())
        body = f"atomic_t *ref = &page->_refcount;\nint n = {operand}, r0 = 0, r1 = 0, r2 = 0;\n"
        for impl, key in own.items():
            result = " && ".join(impl.success)
            body += f"if (static_branch_unlikely(&{key})) {{ {impl.code} return {result}; }}\n"
        yield "include/linux/page_ref.h", head, declared + head + body
