// SPDX-License-Identifier: GPL-2.0

//! The planted bugs of lookups: a cache that skips or moves a step that it is asked for.

use super::{
    super::lookup::{Cache, GaveUp, Retry, Scheme, Step},
    Bug,
};
use core::{cell::Cell, ops::Range};

/// A cache on which one thread's lookups and changes have this bug, if any.
pub(crate) struct TamperedCache<'a, C: Cache> {
    cache: &'a C,
    bug: Option<Bug>,
    /// The slot that the next recheck reads instead.
    head_slot: Cell<Option<C::Slot>>,
    /// Whether the call that precedes the tampered call has been made.
    armed: Cell<bool>,
    /// A store that has been held back.
    late_store: Cell<Option<(usize, Option<C::Page>)>>,
}

impl<'a, C: Cache> TamperedCache<'a, C> {
    pub(crate) fn new(cache: &'a C, bug: Option<Bug>) -> Self {
        Self {
            cache,
            bug,
            head_slot: Cell::new(None),
            armed: Cell::new(false),
            late_store: Cell::new(None),
        }
    }

    fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    fn catch_up(&self) {
        if let Some((index, page)) = self.late_store.take() {
            self.cache.store(index, page);
        }
    }
}

macro_rules! untouched {
    ($(fn $name:ident $(<$generic:ident>)? ($($arg:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        fn $name $(<$generic>)? (&self, $($arg: $type),*) $(-> $result)? {
            self.cache.$name($($arg),*)
        }
    )*};
}

impl<C: Cache> Cache for TamperedCache<'_, C> {
    type Page = C::Page;
    type Slot = C::Slot;

    fn sighted(&self, page: C::Page) {
        if self.has(Bug::SplitHead) {
            self.head_slot.set(Some(self.walk(self.span(page).start)));
        }
        self.cache.sighted(page);
    }

    fn still_holds(&self, slot: C::Slot, page: C::Page) -> bool {
        let slot = self.head_slot.take().unwrap_or(slot);
        let holds = self.has(Bug::NoRecheck) || self.cache.still_holds(slot, page);
        if self.has(Bug::LateHazard) && self.armed.take() {
            self.cache.protect(page);
        }
        holds
    }

    fn shrink(&self, page: C::Page) {
        self.armed.set(self.has(Bug::WrongSlot));
        self.cache.shrink(page);
    }

    fn store(&self, index: usize, page: Option<C::Page>) {
        if self.has(Bug::WrongSlot) && self.armed.take() {
            return self.late_store.set(Some((index, page)));
        }
        self.cache.store(index, page);
    }

    fn unfreeze(&self, page: C::Page) {
        self.cache.unfreeze(page);
        self.catch_up();
    }

    fn clear_flag(&self, page: C::Page) {
        self.cache.clear_flag(page);
        self.catch_up();
    }

    fn protect(&self, page: C::Page) {
        match self.bug {
            Some(Bug::LateHazard) => self.armed.set(true),
            _ => self.cache.protect(page),
        }
    }

    fn unprotect(&self) {
        self.armed.set(false);
        self.cache.unprotect();
    }

    fn freeze(&self, page: C::Page) -> bool {
        let frozen = self.cache.freeze(page);
        self.armed.set(frozen && self.has(Bug::BlindFreeze));
        frozen
    }

    fn put(&self, page: C::Page) -> bool {
        let last = self.cache.put(page);
        self.armed.set(last && self.has(Bug::BlindFree));
        last
    }

    fn is_protected(&self, page: C::Page) -> bool {
        !self.armed.take() && self.cache.is_protected(page)
    }

    fn set_sequence(&self, page: C::Page, sequence: u32) {
        if !self.has(Bug::NoSequence) {
            self.cache.set_sequence(page, sequence);
        }
    }

    fn free_after_grace(&self, page: C::Page) {
        match self.bug {
            Some(Bug::NoGrace) => self.cache.free(page),
            _ => self.cache.free_after_grace(page),
        }
    }

    untouched! {
        fn scheme() -> Scheme;
        fn walk(index: usize) -> C::Slot;
        fn next(indices: Range<usize>) -> Option<usize>;
        fn load(slot: C::Slot) -> Option<C::Page>;
        fn read_locked<T>(section: impl FnOnce() -> T) -> T;
        fn write_locked<T>(section: impl FnOnce() -> T) -> T;
        fn span(page: C::Page) -> Range<usize>;
        fn page_locked<T>(page: C::Page, section: impl FnOnce() -> T) -> T;
        fn try_get(page: C::Page) -> bool;
        fn get(page: C::Page);
        fn count(page: C::Page) -> u32;
        fn free(page: C::Page);
        fn flag(page: C::Page) -> bool;
        fn set_flag(page: C::Page);
        fn is_frozen(page: C::Page) -> bool;
        fn wait_for_reader();
        fn rcu_locked<T>(section: impl FnOnce() -> T) -> T;
        fn sequence(page: C::Page) -> u32;
        fn read_barrier();
        fn write_barrier();
        fn full_barrier();
        fn note(page: C::Page, step: Step);
        fn retry(why: Retry) -> Result<(), GaveUp>;
    }
}
