// SPDX-License-Identifier: GPL-2.0

//! Any page of the memory map, as a PFN walker or a stale pointer finds it.

use super::folio::{Folio, PutFunction};
use crate::{
    bindings,
    checker::track::{Role, View},
};
use core::ptr::NonNull;
use kernel::{bindings::folio, sync::atomic::Relaxed};

/// A page that may be anybody's, or nobody's.
///
/// # Invariants
///
/// The pointer is into the memory map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Page(NonNull<folio>);

/// Why nobody can hold a reference to a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dead {
    /// It is in the buddy allocator. Nothing marks a page on a per-CPU list.
    Free,
    Tail,
    /// A slab, a large `kmalloc()` or a hugetlb folio in its pool.
    Frozen,
}

/// One more than the highest PFN.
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

    /// Gives none for a hole, and for memory that is offline.
    pub(crate) fn at(pfn: usize) -> Option<Self> {
        // SAFETY: The helper takes any PFN.
        // INVARIANT: What it returns is null or in the memory map.
        NonNull::new(unsafe { bindings::storm_pfn_page(pfn) }).map(Self)
    }

    #[inline(always)]
    pub(super) fn as_ptr(self) -> *mut folio {
        self.0.as_ptr()
    }

    /// Returns the page as a [`Folio`], on which the caller may only read, or make a speculative get.
    #[inline(always)]
    fn folio(self) -> Folio<'static> {
        // SAFETY: By the type invariants it is in the memory map, and the kernel's protocol allows
        // those two on any page.
        unsafe { Folio::from_raw(self.0) }
    }

    pub(crate) fn pfn(self) -> usize {
        self.folio().pfn()
    }

    /// The raw `_refcount`.
    pub(crate) fn word(self) -> u32 {
        self.folio().word().load(Relaxed)
    }

    pub(crate) fn count(self) -> u32 {
        self.folio().ref_count()
    }

    /// 0 unless it is the head of a compound page.
    pub(crate) fn order(self) -> u32 {
        // SAFETY: Only reads the `struct page`, and its first tail's if it has one.
        unsafe { bindings::storm_page_order(self.as_ptr()) }
    }

    /// The first page of its folio.
    pub(crate) fn head(self) -> Self {
        // SAFETY: It only reads the `struct page`, and gives a page of the memory map.
        unsafe { NonNull::new(bindings::storm_page_head(self.as_ptr())) }.map_or(self, Self)
    }

    /// Takes no lock, so the parts of the answer may be from different moments.
    #[inline(always)]
    pub(crate) fn view(self) -> View {
        // SAFETY: The structure has only numbers and booleans.
        let mut raw: bindings::storm_view = unsafe { core::mem::zeroed() };
        // SAFETY: It only reads the `struct page`, and its first tail's if it has one.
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

    /// Takes no lock, so the answer may be out of date.
    pub(crate) fn dead(self) -> Option<Dead> {
        let page = self.as_ptr();
        // SAFETY: These only read the memory map, which anyone may do.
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

    /// What the module marked it with, unless it has been back to the page allocator since. Then
    /// it is 0, or a value that is no mark.
    #[inline(always)]
    pub(crate) fn mark(self) -> usize {
        self.folio().mark()
    }

    /// Replaces the mark `old`, if the page has it. Of several that try, one succeeds.
    ///
    /// # Safety
    ///
    /// `old` is a mark that only the module puts on pages.
    pub(crate) unsafe fn remark(self, old: usize, new: usize) -> bool {
        // SAFETY: It writes only to a page that has the mark, and so is the module's.
        unsafe { bindings::storm_folio_remark(self.as_ptr(), old, new & !0xff) }
    }

    /// If a file's cache has the page, syncs every file system of that type. May sleep.
    pub(crate) fn sync_its_file_systems(self) {
        // SAFETY: The helper takes any page, as a PFN walker does.
        let kind = unsafe { bindings::storm_page_file_system(self.as_ptr()) };
        if !kind.is_null() {
            // SAFETY: `kind` is from the call above, with the reference that this consumes.
            unsafe { bindings::storm_sync_file_systems(kind) }
        }
    }

    /// `folio_try_get()`.
    pub(crate) fn try_get(self) -> Option<Speculative> {
        // INVARIANT: The get has succeeded.
        if !self.folio().ref_try_add(1) {
            return None;
        }
        Some(Speculative(self))
    }

    /// The first half of `folio_put()`. Returns whether the caller must [`Self::destroy`] it.
    ///
    /// # Safety
    ///
    /// The caller owns a reference to the page.
    pub(crate) unsafe fn put_testzero(self) -> bool {
        // SAFETY: By the safety requirements.
        unsafe { bindings::storm_put_page_testzero(self.as_ptr()) }
    }

    /// Frees the page by what it is, as the end of `folio_put()` does.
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
/// It owns one reference to the page.
#[must_use]
pub(crate) struct Speculative(Page);

impl Speculative {
    pub(crate) fn put(self, via: PutFunction) {
        // SAFETY: By the type invariants we hold a reference. A `FolioCell` holds one of its own
        // to a folio that it owns, or else sees by the mark that the folio has gone.
        unsafe { self.0.folio().put(1, via) }
    }
}
