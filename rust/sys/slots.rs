// SPDX-License-Identifier: GPL-2.0

//! An XArray of folios that is read without its lock, which the kernel crate's cannot be.

use super::{cpu, folio::Folio};
use crate::bindings;
use core::{
    marker::PhantomData,
    ops::Range,
    ptr::{null_mut, NonNull},
};
use kernel::{bindings::xarray, error::to_result, prelude::*, sync::atomic::Atomic, types::Opaque};

/// A fixed number of slots.
///
/// An empty slot stays reserved, much as reclaim leaves a shadow entry. So nodes are never freed,
/// and a lookup may sleep at a pause point between its walk and its recheck, outside RCU.
///
/// # Invariants
///
/// `array` is initialised. Each index below `count`, which is at least 2, is reserved or holds a
/// pointer that [`Slots::store`] was given, so its slot is in a node that lasts until the drop.
pub(crate) struct Slots {
    array: Pin<KBox<Opaque<xarray>>>,
    count: usize,
}

// SAFETY: An XArray does its own locking, and belongs to no thread.
unsafe impl Send for Slots {}
// SAFETY: As above.
unsafe impl Sync for Slots {}

/// Where a walk ended.
///
/// # Invariants
///
/// It points at a slot of a [`Slots`] that lives for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a>(*mut c_void, PhantomData<&'a Slots>);

impl Slots {
    /// At least `count` empty slots.
    pub(crate) fn new(count: usize) -> Result<Self> {
        // SAFETY: `ffi_init` passes memory that is valid for writes and will not move.
        let array = Opaque::ffi_init(|array| unsafe { bindings::storm_xa_init(array) });
        // INVARIANT: By the loop below. If that fails, only `drop` sees the value.
        let slots = Self {
            array: KBox::pin_init(array, GFP_KERNEL)?,
            count: count.max(2),
        };
        for index in 0..slots.count {
            // SAFETY: The array is initialised.
            to_result(unsafe { bindings::storm_xa_reserve(slots.array.get(), index) })?;
            cpu::cond_resched();
        }
        Ok(slots)
    }

    /// The slot at `index`, or the last one if there are fewer.
    #[inline(always)]
    pub(crate) fn walk(&self, index: usize) -> Slot<'_> {
        // SAFETY: By the type invariants the walk to an index below `count` ends in a node.
        let slot = unsafe { bindings::storm_xa_walk(self.array.get(), index.min(self.count - 1)) };
        // INVARIANT: The node lasts as long as `self`.
        Slot(slot, PhantomData)
    }

    /// The first of `indices` that holds a folio.
    pub(crate) fn next(&self, indices: Range<usize>) -> Option<usize> {
        let (mut index, last) = (indices.start, indices.last()?);
        // SAFETY: The array is initialised, and `index` is valid for writes.
        unsafe { bindings::storm_xa_find(self.array.get(), &mut index, last) }.then_some(index)
    }

    /// Stores with a release, into the slot that [`Self::walk`] finds. Does not sleep.
    ///
    /// # Safety
    ///
    /// The folio's [`super::folio::FolioCell`] outlives every use of `self`.
    pub(crate) unsafe fn store(&self, index: usize, folio: Option<Folio<'_>>) {
        let folio = folio.map_or(null_mut(), Folio::as_ptr);
        // SAFETY: The array is initialised. The slot exists, so the store cannot fail.
        unsafe { bindings::storm_xa_store(self.array.get(), index.min(self.count - 1), folio) }
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        // SAFETY: The array is initialised, and no `Slot` outlives it.
        unsafe { bindings::storm_xa_destroy(self.array.get()) }
    }
}

impl<'a> Slot<'a> {
    /// Reads the slot, with no ordering.
    #[inline(always)]
    pub(crate) fn load(self) -> Option<Folio<'a>> {
        // SAFETY: By the type invariants the slot is valid.
        let folio = NonNull::new(unsafe { bindings::storm_xa_load(self.0) })?;
        // SAFETY: It was a `Folio` from a cell that outlives `'a`, as `store` requires.
        Some(unsafe { Folio::from_raw(folio) })
    }
}

impl<'a> Folio<'a> {
    /// Returns a number that identifies the folio, and is never 0.
    #[inline(always)]
    pub(crate) fn id(self) -> usize {
        self.as_ptr().addr()
    }

    /// A word of `folio->private`, which is 0 in a new folio, and `folio->index`.
    ///
    /// # Safety
    ///
    /// A [`super::folio::FolioCell`] owns the folio for `'a`, and no peer counts on it.
    #[inline(always)]
    pub(crate) unsafe fn owners_words(self) -> (&'a Atomic<u32>, &'a Atomic<usize>) {
        // SAFETY: Both fields are aligned and as wide as a pointer. In a folio that is in no
        // mapping they are its owner's, who uses them only through these atomics.
        unsafe {
            let field = |offset| self.as_ptr().byte_add(offset);
            (
                Atomic::from_ptr(field(bindings::STORM_OFFSETOF_PRIVATE).cast()),
                Atomic::from_ptr(field(bindings::STORM_OFFSETOF_INDEX).cast()),
            )
        }
    }
}
