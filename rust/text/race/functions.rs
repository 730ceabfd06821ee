// SPDX-License-Identifier: GPL-2.0

//! The kernel functions that stand for the operations of a race.

use super::{
    Batch,
    Verb::{self, *},
};
use crate::text::is;

/// A kernel function that a race can call. `rust/helpers/calls.c` knows it by the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Function {
    pub(crate) name: &'static str,
    pub(crate) verb: Verb,
    /// The function takes the number of references as an argument.
    pub(crate) counted: bool,
    /// The function is an increment or a decrement that returns the new count.
    pub(crate) returns: bool,
    /// The largest number of batch entries that the function takes in one call.
    pub(super) entries: u8,
}

const fn one(name: &'static str, verb: Verb) -> Function {
    Function {
        name,
        verb,
        counted: false,
        returns: false,
        entries: 1,
    }
}

const fn many(name: &'static str, verb: Verb) -> Function {
    Function {
        counted: true,
        ..one(name, verb)
    }
}

const fn returning(function: Function) -> Function {
    Function {
        returns: true,
        ..function
    }
}

const fn batched(entries: u8, function: Function) -> Function {
    Function {
        entries,
        ..function
    }
}

const FOLIO_BATCH_SIZE: u8 = 31;

/// A step that names no function calls the first one here that fits its operation and its count.
const FUNCTIONS: &[Function] = &[
    one("folio_try_get", TryGet),
    many("folio_ref_try_add", TryGet),
    one("get_page_unless_zero", TryGet),
    one("folio_get_nontail_page", TryGet),
    many("folio_ref_add_unless_zero", TryGet),
    many("page_ref_add_unless_zero", TryGet),
    one("folio_ref_inc", Get),
    many("folio_ref_add", Get),
    one("folio_get", Get),
    one("get_page", Get),
    one("page_ref_inc", Get),
    many("page_ref_add", Get),
    returning(one("folio_ref_inc_return", Get)),
    returning(one("page_ref_inc_return", Get)),
    one("folio_get_checked", GetChecked),
    one("try_get_page", GetChecked),
    one("folio_ref_count_over_limit", GetChecked),
    one("folio_put", Put),
    many("folio_put_refs", Put),
    one("put_page", Put),
    batched(FOLIO_BATCH_SIZE, many("folios_put_refs", Put)),
    batched(FOLIO_BATCH_SIZE, one("folios_put", Put)),
    batched(Batch::MAX_SIZE, many("release_pages", Put)),
    one("__free_pages", FreePages),
    one("__free_pages", PutOwn),
    many("page_ref_sub_and_test", PutOwn),
    one("page_frag_free", PutOwn),
    many("__page_frag_cache_drain", PutOwn),
    one("put_page_testzero", PutTestzero),
    many("folio_ref_sub_and_test", PutTestzero),
    one("folio_put_testzero", PutTestzero),
    one("page_ref_dec_and_test", PutTestzero),
    one("folio_ref_dec_and_test", PutTestzero),
    many("page_ref_sub_and_test", PutTestzero),
    one("folio_ref_dec", Dec),
    many("folio_ref_sub", Dec),
    one("page_ref_dec", Dec),
    many("page_ref_sub", Dec),
    returning(one("folio_ref_dec_return", Dec)),
    returning(many("folio_ref_sub_return", Dec)),
    returning(one("page_ref_dec_return", Dec)),
    many("folio_ref_freeze", Freeze),
    many("page_ref_freeze", Freeze),
    many("folio_ref_unfreeze", Unfreeze),
    many("page_ref_unfreeze", Unfreeze),
    many("set_page_count", Set),
    many("folio_set_count", Set),
    one("init_page_count", Set),
    one("set_page_refcounted", Alloc),
    batched(Batch::MAX_SIZE, one("set_pages_refcounted", Alloc)),
    one("folio_ref_count", Count),
    one("page_ref_count", Count),
    one("page_count", Count),
];

/// Names that a race may use for an operation, but that are never called: older and proposed
/// functions, and functions whose operation does not touch `_refcount`.
const SPELLINGS: &[Function] = &[
    one("get_page_unless_frozen", TryGet),
    one("folio_try_get_rcu", TryGet),
    one("page_cache_get_speculative", TryGet),
    many("page_cache_add_speculative", TryGet),
    many("folio_ref_try_add_rcu", TryGet),
    many("folio_ref_add_unless", TryGet),
    many("page_ref_add_unless", TryGet),
    many("folio_ref_add_unless_frozen", TryGet),
    many("page_ref_add_unless_frozen", TryGet),
    one("__free_page", FreePages),
    one("free_page", FreePages),
    one("folio_init_count", Set),
    one("alloc_pages", Alloc),
    one("alloc_page", Alloc),
    one("folio_alloc", Alloc),
    one("__folio_put", Free),
    one("free_frozen_pages", Free),
    one("free_unref_page", Free),
    one("spin_lock", Lock),
    one("spin_lock_irq", Lock),
    one("mutex_lock", Lock),
    one("folio_lock", Lock),
    one("lock_page", Lock),
    one("spin_unlock", Unlock),
    one("spin_unlock_irq", Unlock),
    one("mutex_unlock", Unlock),
    one("folio_unlock", Unlock),
    one("unlock_page", Unlock),
];

impl Function {
    pub(crate) fn all() -> impl Iterator<Item = &'static Self> + Clone {
        FUNCTIONS.iter()
    }

    /// Returns the function that a step calls if it names none.
    pub(crate) fn usual(verb: Verb, n: u32) -> Option<&'static Self> {
        Self::first(verb, n, |_| true)
    }

    /// Returns the first function that does `verb` for `n` references and satisfies `wanted`.
    pub(super) fn first(verb: Verb, n: u32, wanted: fn(&Self) -> bool) -> Option<&'static Self> {
        Self::all().find(|it| it.verb == verb && it.takes(n) && wanted(it))
    }

    /// Looks up the function named `word`. The flag is false if the name is only in [`SPELLINGS`].
    pub(super) fn by_name(word: &[u8]) -> Option<(&'static Self, bool)> {
        let named = |it: &&Self| is(word, it.name);
        // page_ref_sub_and_test() also serves `put_own`, but it frees nothing by itself.
        let same = Self::all().filter(named);
        let called = same.min_by_key(|it| it.verb == PutOwn).map(|it| (it, true));
        called.or_else(|| SPELLINGS.iter().find(named).map(|it| (it, false)))
    }

    pub(super) fn spellings() -> impl Iterator<Item = &'static str> {
        Self::all().chain(SPELLINGS).map(|it| it.name)
    }

    /// Returns whether `via=` may name this function for `verb`.
    ///
    /// Any put function will do for an operation that puts and frees.
    pub(super) fn serves(&self, verb: Verb) -> bool {
        self.verb == verb || (verb.frees() && self.verb.puts())
    }

    pub(super) fn takes(&self, n: u32) -> bool {
        self.counted || n == 1 || matches!(self.verb, Alloc | Count)
    }
}

impl Verb {
    /// Returns whether the operation calls one of the refcount's functions.
    pub(crate) fn calls(self) -> bool {
        Function::usual(self, 1).is_some()
    }

    pub(super) fn takes_count(self) -> bool {
        self.calls() && !matches!(self, Alloc | Count | FreePages | GetChecked)
    }
}
