// SPDX-License-Identifier: GPL-2.0

//! Any page of the memory map, as a PFN walker or a stale pointer finds it.

use super::folio::{Folio, PutFunction};
use crate::{
    bindings,
    checker::track::{Role, View},
};
use core::ptr::NonNull;
use kernel::{bindings::folio, sync::atomic::Relaxed};

/// A page of the memory map, which may have any owner or may be free.
///
/// # Invariants
///
/// The pointer is into the memory map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Page(NonNull<folio>);

/// The reason why nobody can hold a reference to a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dead {
    /// The page is in the buddy allocator. A free page on a per-CPU list cannot be recognised.
    Free,
    Tail,
    /// A slab, a large `kmalloc()` or a hugetlb folio in its pool.
    Frozen,
}

/// Returns the highest PFN plus one.
pub(crate) fn end_pfn() -> usize {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_end_pfn() }
}

impl From<Folio<'_>> for Page {
    #[inline(always)]
    fn from(folio: Folio<'_>) -> Self {
        // INVARIANT: By the type invariants of `Folio`, the pointer is into the memory map.
        Self(folio.as_non_null())
    }
}

impl Page {
    /// # Safety
    ///
    /// `page` is in the memory map.
    #[inline(always)]
    pub(super) unsafe fn from_raw(page: NonNull<folio>) -> Self {
        // INVARIANT: By the safety requirements.
        Self(page)
    }

    /// Returns the page at `pfn`, or `None` for a hole or for offline memory.
    pub(crate) fn at(pfn: usize) -> Option<Self> {
        // SAFETY: The helper takes any PFN.
        // INVARIANT: The helper returns null or a pointer into the memory map.
        NonNull::new(unsafe { bindings::storm_pfn_page(pfn) }).map(Self)
    }

    #[inline(always)]
    pub(super) fn as_ptr(self) -> *mut folio {
        self.0.as_ptr()
    }

    /// Returns the page as a [`Folio`]. Without a reference, the caller may only read the `struct
    /// page` or make a speculative get.
    #[inline(always)]
    fn folio(self) -> Folio<'static> {
        // SAFETY: By the type invariants, the pointer is into the memory map. The kernel's protocol
        // allows reads and speculative gets on any page, and `Speculative` puts only what it
        // holds.
        unsafe { Folio::from_raw(self.0) }
    }

    pub(crate) fn pfn(self) -> usize {
        self.folio().pfn()
    }

    /// Returns the raw value of `_refcount`.
    pub(crate) fn word(self) -> u32 {
        self.folio().word().load(Relaxed)
    }

    pub(crate) fn count(self) -> u32 {
        self.folio().ref_count()
    }

    /// Returns the order, which is 0 unless the page is the head of a compound page.
    pub(crate) fn order(self) -> u32 {
        // SAFETY: The helper only reads the `struct page`, and the first tail page if there is one.
        unsafe { bindings::storm_page_order(self.as_ptr()) }
    }

    /// Returns the head page of the folio that contains this page.
    pub(crate) fn head(self) -> Self {
        // SAFETY: The helper only reads the `struct page`, and returns a page of the memory map.
        unsafe { NonNull::new(bindings::storm_page_head(self.as_ptr())) }.map_or(self, Self)
    }

    /// Reads the page's state. No lock is taken, so the fields may be from different moments.
    #[inline(always)]
    pub(crate) fn view(self) -> View {
        // SAFETY: The structure has only numbers and booleans.
        let mut raw: bindings::storm_view = unsafe { core::mem::zeroed() };
        // SAFETY: The helper only reads the `struct page`, and the first tail page if there is one.
        unsafe { bindings::storm_page_view(self.as_ptr(), &mut raw) };
        let role = if raw.exempt {
            Role::Exempt
        } else if raw.page_table {
            Role::PageTable
        } else if raw.typed {
            Role::Typed
        } else if raw.user {
            Role::User
        } else {
            Role::Other
        };
        View {
            count: raw.count,
            accounted: raw.accounted,
            mapcount: raw.mapcount,
            order: raw.order,
            role,
            anon: raw.anon,
            swap_cache: raw.swap_cache,
            page_cache: raw.page_cache,
            private: raw.private,
            locked: raw.locked,
            poisoned: raw.poisoned,
        }
    }

    /// Returns why the page is dead, if it is. No lock is taken, so the answer may be out of date.
    pub(crate) fn dead(self) -> Option<Dead> {
        let page = self.as_ptr();
        // SAFETY: These helpers only read the memory map, which anyone may do.
        unsafe {
            if bindings::storm_page_is_tail(page) {
                Some(Dead::Tail)
            } else if bindings::storm_page_is_allocated_frozen(page) {
                Some(Dead::Frozen)
            } else {
                bindings::storm_page_is_free(page).then_some(Dead::Free)
            }
        }
    }

    /// Returns the mark that the module put on the page. If the page has since been back to the
    /// page allocator, the result is 0 or a value that is not a mark.
    #[inline(always)]
    pub(crate) fn mark(self) -> usize {
        self.folio().mark()
    }

    /// Replaces the page's mark with `new` if it is `old`. If several threads try, only one
    /// succeeds.
    ///
    /// # Safety
    ///
    /// `old` is a mark that only the module puts on pages.
    pub(crate) unsafe fn remark(self, old: usize, new: usize) -> bool {
        // SAFETY: The helper writes only to a page that has the mark `old`, which the module owns.
        unsafe { bindings::storm_folio_remark(self.as_ptr(), old, new & !0xff) }
    }

    /// If the page is in a file's page cache, syncs every file system of that file's type. May
    /// sleep.
    pub(crate) fn sync_its_file_systems(self) {
        // SAFETY: The helper takes any page, as a PFN walker does.
        let kind = unsafe { bindings::storm_page_file_system(self.as_ptr()) };
        if !kind.is_null() {
            // SAFETY: `kind` comes from the call above, with the module reference that this call
            // drops.
            unsafe { bindings::storm_sync_file_systems(kind) }
        }
    }

    /// Calls `folio_try_get()`.
    pub(crate) fn try_get(self) -> Option<Speculative> {
        // INVARIANT: The get has succeeded.
        if !self.folio().ref_try_add(1) {
            return None;
        }
        Some(Speculative(self))
    }

    /// Drops a reference, as the first half of `folio_put()` does. Returns whether it was the last,
    /// in which case the caller must call [`Self::destroy`].
    ///
    /// # Safety
    ///
    /// The caller owns a reference to the page.
    pub(crate) unsafe fn put_testzero(self) -> bool {
        // SAFETY: By the safety requirements.
        unsafe { bindings::storm_put_page_testzero(self.as_ptr()) }
    }

    /// Frees the page according to its type, as the second half of `folio_put()` does.
    ///
    /// # Safety
    ///
    /// The caller's put was the last, and nothing has freed the page.
    pub(crate) unsafe fn destroy(self) {
        // SAFETY: By the safety requirements.
        unsafe { bindings::storm_folio_destroy(self.as_ptr()) }
    }
}

/// A reference from a speculative get. Dropping it leaks the reference.
///
/// # Invariants
///
/// The value owns one reference to the page.
#[must_use]
pub(crate) struct Speculative(Page);

impl Speculative {
    pub(crate) fn put(self, via: PutFunction) {
        // SAFETY: By the type invariants, `self` owns a reference. A `FolioCell` that owns the
        // folio either holds its own reference, or sees from the mark that the folio has been
        // freed.
        unsafe { self.0.folio().put(1, via) }
    }
}
