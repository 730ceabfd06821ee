// SPDX-License-Identifier: GPL-2.0

//! Lookups and PFN walks of the module's own, on folios that are the kernel's.

use super::{Cached, PageFile};
use crate::{
    bindings,
    sys::{
        cpu,
        folio::{Folio, PutFunction},
        page::Page,
    },
};
use core::ptr::NonNull;
use kernel::{
    bindings::folio,
    sync::{atomic::Relaxed, rcu},
};

/// Takes and drops one reference at a time.
pub(crate) trait Getter {
    fn get_one(&self, folio: Folio<'_>, guard: bool) -> bool;
    /// Returns whether the caller must free the folio.
    fn put_one(&self, folio: Folio<'_>) -> bool;
    fn pause_point(&self);
    /// Calls one of the kernel's functions on `folio`, with whatever pause points it can have.
    fn call(&self, folio: Folio<'_>, function: impl FnOnce());
    /// Returns whether the implementation is the running kernel's own code, so that `folio_put()`
    /// can be used.
    fn is_kernel(&self) -> bool;
}

/// An implementation that may count on the kernel's own folios.
pub(crate) struct Native<'a, R>(&'a R, bool);

/// A reference taken through a [`Native`].
struct Held<'a, R: Getter> {
    refcount: &'a R,
    folio: Folio<'a>,
}

impl<R: Getter> Drop for Held<'_, R> {
    fn drop(&mut self) {
        if self.refcount.is_kernel() {
            // SAFETY: We hold a reference. A `FolioCell` holds one of its own to a folio that it
            // owns, so this put does not free such a folio.
            let put = || unsafe { self.folio.put(1, PutFunction::FolioPut) };
            self.refcount.call(self.folio, put);
        } else if self.refcount.put_one(self.folio) {
            // SAFETY: The put was the last, under the kernel's protocol as `Native::new` requires.
            // A `FolioCell` holds a reference to the folio that it owns, so there is none.
            unsafe { self.folio.destroy() }
        }
    }
}

/// What a PFN walker found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Visit {
    /// No page, or one in use by someone who may not expect a passing reference.
    Skipped,
    Refused,
    Got,
    /// The get succeeded on a free page or a tail.
    GotDead,
}

impl<'a, R: Getter> Native<'a, R> {
    /// # Safety
    ///
    /// `refcount` treats the word exactly as the running kernel does, and its pause points do not
    /// sleep.
    pub(crate) unsafe fn new(refcount: &'a R, guard: bool) -> Self {
        Self(refcount, guard)
    }

    fn try_get(&self, page: NonNull<folio>, _: &rcu::Guard) -> Option<Held<'a, R>> {
        // SAFETY: A speculative get is what the kernel's protocol allows on any page under RCU.
        let folio = unsafe { Folio::from_raw(page) };
        let refcount = self.0;
        refcount
            .get_one(folio, self.1)
            .then(|| Held { refcount, folio })
    }

    /// Takes and drops a passing reference on the page at `pfn`, if it is dead or on an LRU.
    pub(crate) fn visit(&self, pfn: usize) -> Visit {
        let Some(page) = Page::at(pfn).and_then(|page| NonNull::new(page.as_ptr())) else {
            return Visit::Skipped;
        };
        // SAFETY: These only read the `struct page`, which anyone may do.
        let dead = || unsafe { bindings::storm_page_is_free_or_tail(page.as_ptr()) };
        // SAFETY: As above.
        if !dead() && !unsafe { bindings::storm_page_is_lru(page.as_ptr()) } {
            return Visit::Skipped;
        }
        let Some(held) = self.try_get(page, &rcu::read_lock()) else {
            return Visit::Refused;
        };
        if !dead() {
            return Visit::Got;
        }
        // A put might free it a second time.
        core::mem::ManuallyDrop::new(held)
            .folio
            .word()
            .fetch_sub(1, Relaxed);
        Visit::GotDead
    }
}

impl PageFile {
    /// Returns what is in the slot of `page` now, without taking a reference.
    pub(crate) fn peek_page(&self, page: usize) -> Option<Page> {
        let _reading = rcu::read_lock();
        // SAFETY: What a slot holds is in the memory map.
        NonNull::new(self.peek(page)).map(|found| unsafe { Page::from_raw(found) })
    }

    /// A lockless lookup whose references `native` takes and drops. Without `recheck` it may give
    /// `work` any folio at all.
    pub(crate) fn look_up<R: Getter, T>(
        &self,
        native: &Native<'_, R>,
        page: usize,
        recheck: bool,
        work: impl FnOnce(Option<Cached<'_>>) -> T,
    ) -> T {
        loop {
            let reading = rcu::read_lock();
            let Some(found) = NonNull::new(self.peek(page)) else {
                drop(reading);
                return work(None);
            };
            native.0.pause_point();
            let held = native.try_get(found, &reading);
            let held = held.filter(|_| !recheck || self.peek(page) == found.as_ptr());
            drop(reading);
            if let Some(held) = held {
                return work(Some(Cached(held.folio)));
            }
            cpu::cond_resched();
        }
    }
}
