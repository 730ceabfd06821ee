// SPDX-License-Identifier: GPL-2.0

//! Following a folio out of the page cache without a reference, which would keep it alive.

use super::PageFile;
use crate::{bindings, sys::folio::Folio};
use core::ptr::NonNull;
use kernel::{bindings::folio, sync::atomic::Relaxed};

/// A folio that was seen in a file.
///
/// # Invariants
///
/// `folio` is in the memory map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sighting {
    folio: NonNull<folio>,
    pub(crate) index: usize,
}

// SAFETY: It only reads a `struct page`, which any thread may do.
unsafe impl Send for Sighting {}

impl PageFile {
    pub(crate) fn sight(&self, page: usize) -> Option<Sighting> {
        let folio = NonNull::new(self.peek(page))?;
        // SAFETY: What a page cache holds is in the memory map, and anyone may read that.
        let index = unsafe { bindings::storm_folio_peek_index(folio.as_ptr()) };
        // INVARIANT: As above.
        Some(Sighting { folio, index })
    }
}

impl Sighting {
    /// Returns whether the folio has left its file and has not been freed.
    pub(crate) fn is_orphan(self) -> bool {
        // SAFETY: By the type invariants, and it only reads.
        unsafe { bindings::storm_folio_is_orphan(self.folio.as_ptr(), self.index) }
    }

    pub(crate) fn word(self) -> u32 {
        // SAFETY: By the type invariants, and every protocol allows a read of the word.
        unsafe { Folio::from_raw(self.folio) }.word().load(Relaxed)
    }
}

/// Drops the references that every CPU's LRU batches hold. May sleep.
pub(crate) fn drain_lru_batches() {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_lru_drain_all() }
}
