// SPDX-License-Identifier: GPL-2.0

//! References to the folios of a page cache, and what their holders may ask.

use crate::{bindings, sys::folio::Folio};
use core::ptr::NonNull;
use kernel::{bindings::folio, error::from_err_ptr};

/// A reference taken by the kernel's own code.
pub(crate) struct FolioRef(pub(super) NonNull<folio>);

impl FolioRef {
    /// # Safety
    ///
    /// `folio` is null, an error pointer, or a reference that the caller gives up.
    #[inline(always)]
    pub(super) unsafe fn adopt(folio: *mut folio) -> Option<Self> {
        NonNull::new(from_err_ptr(folio).ok()?).map(Self)
    }

    #[inline(always)]
    pub(crate) fn cached(&self) -> Cached<'_> {
        // SAFETY: We hold a reference, and `Cached` does not touch the count.
        Cached(unsafe { Folio::from_raw(self.0) })
    }
}

impl Drop for FolioRef {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: We own a reference.
        unsafe { bindings::storm_folio_put(self.0.as_ptr()) }
    }
}

/// A folio that a lookup returned, for as long as its reference is held.
#[derive(Clone, Copy)]
pub(crate) struct Cached<'a>(pub(super) Folio<'a>);

impl Cached<'_> {
    pub(crate) fn pages(self) -> usize {
        // SAFETY: The folio is held.
        unsafe { bindings::storm_folio_nr_pages(self.0.as_ptr()) }
    }

    pub(crate) fn pfn(self) -> usize {
        self.0.pfn()
    }
}
