// SPDX-License-Identifier: GPL-2.0

//! Pages from the page allocator, each of which is freed with the function that matches its
//! allocation.

use super::{
    folio::{max_order, Folio, PutFunction},
    page::Page,
};
use crate::bindings;
use core::ptr::NonNull;
use kernel::bindings::{folio, page_frag_cache};

/// How a page was allocated, which decides how its owner frees it.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// `alloc_pages()`, for `__free_pages()`.
    Block { order: u32, compound: bool },
    /// `folio_alloc()`, for one of the folio puts.
    Folio { order: u32, via: PutFunction },
    /// A [`FragCache`], for `page_frag_free()`.
    Fragment,
}

/// An owner's reference. Dropping it leaks the reference.
///
/// # Invariants
///
/// It owns one reference to `page`, which the module allocated as `origin` says. The page is on no
/// list.
#[must_use]
pub(crate) struct Allocation {
    page: NonNull<folio>,
    origin: Origin,
}

impl Allocation {
    /// Allocates without waiting for memory. Returns `None` for a fragment, which needs a
    /// [`FragCache`].
    pub(crate) fn new(origin: Origin) -> Option<Self> {
        let page = match origin {
            // SAFETY: The order is one that the allocator takes.
            Origin::Block { order, compound } if order <= max_order() => unsafe {
                bindings::storm_alloc_pages(order, compound)
            },
            // SAFETY: As above.
            Origin::Folio { order, .. } if order <= max_order() => unsafe {
                bindings::storm_alloc_folio(order)
            },
            _ => return None,
        };
        // INVARIANT: Freshly allocated.
        NonNull::new(page).map(|page| Self { page, origin })
    }

    pub(crate) fn page(&self) -> Page {
        // SAFETY: By the type invariants.
        unsafe { Page::from_raw(self.page) }
    }

    pub(crate) fn origin(&self) -> Origin {
        self.origin
    }

    /// See [`Page::mark`]. Its low byte is dropped: mm gives those bits meanings of its own.
    pub(crate) fn set_mark(&self, mark: usize) {
        // SAFETY: By the type invariants the page's flags and its `lru` are ours.
        unsafe { bindings::storm_folio_mark(self.page.as_ptr(), mark & !0xff) }
    }

    pub(crate) fn free(self) {
        let page = self.page.as_ptr();
        // SAFETY: By the type invariants we own a reference, each function is the one for its
        // origin, and no `FolioCell` owns the page.
        unsafe {
            match self.origin {
                Origin::Block { order, .. } => bindings::storm_free_pages(page, order),
                Origin::Folio { via, .. } => Folio::from_raw(self.page).put(1, via),
                Origin::Fragment => bindings::storm_frag_free(page),
            }
        }
    }
}

/// A `page_frag_cache`, which holds a large bias on its page. Dropping it leaks that.
///
/// # Invariants
///
/// It is empty, or as the kernel's functions left it.
#[derive(Default)]
pub(crate) struct FragCache(page_frag_cache);

impl FragCache {
    /// When its page is used up, the cache drops the bias. If that was all of the page's references
    /// it starts over on the same page, and otherwise on a new one.
    pub(crate) fn alloc(&mut self, size: usize) -> Option<Allocation> {
        let size = u32::try_from(size).ok().filter(|&size| size != 0)?;
        // SAFETY: By the type invariants.
        let page = NonNull::new(unsafe { bindings::storm_frag_alloc(&mut self.0, size) })?;
        // INVARIANT: Each fragment has a reference of its own.
        Some(Allocation {
            page,
            origin: Origin::Fragment,
        })
    }

    pub(crate) fn drain(&mut self) {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_frag_drain(&mut self.0) }
    }
}
