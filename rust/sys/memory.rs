// SPDX-License-Identifier: GPL-2.0

//! The amount of memory, NUMA nodes, and large allocations.

use crate::bindings;
use kernel::{alloc::flags::__GFP_NOWARN, page::PAGE_SIZE, prelude::*};

/// Returns an estimate of the memory that can be allocated without swapping.
pub(crate) fn available_bytes() -> u64 {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_available_pages() as u64 * PAGE_SIZE as u64 }
}

/// A NUMA node.
///
/// # Invariants
///
/// The node has had memory, so it has a `pg_data_t`, which is never freed.
#[derive(Clone, Copy)]
pub(crate) struct Node(u32);

impl Node {
    /// Returns `None` unless the node has memory.
    pub(crate) fn new(id: u32) -> Option<Self> {
        // SAFETY: The helper takes any number.
        // INVARIANT: The helper checks that the node has memory.
        unsafe { bindings::storm_node_has_memory(id) }.then_some(Self(id))
    }

    pub(crate) fn id(self) -> u32 {
        self.0
    }

    pub(crate) fn free_bytes(self) -> u64 {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_node_free_pages(self.0 as i32) as u64 * PAGE_SIZE as u64 }
    }
}

/// Returns the number of pages that the page allocator manages.
pub(crate) fn total_pages() -> usize {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_total_pages() }
}

/// Drains every CPU's LRU and mlock batches, which hold references. May sleep.
pub(crate) fn drain_batches() {
    // SAFETY: No preconditions.
    unsafe { bindings::storm_drain_batches() }
}

/// Allocates a vector of `length` values. Fails if that would take more than half of the available
/// memory, so that it does not invoke the OOM killer. May sleep.
pub(crate) fn table<T>(length: usize, value: impl Fn() -> T) -> Result<KVVec<T>> {
    if (length.saturating_mul(size_of::<T>()) as u64) > available_bytes() / 2 {
        return Err(ENOMEM);
    }
    let mut table = KVVec::with_capacity(length, GFP_KERNEL | __GFP_NOWARN)?;
    for _ in 0..length {
        table.push_within_capacity(value())?;
    }
    Ok(table)
}
