// SPDX-License-Identifier: GPL-2.0

//! A notifier for memory that is about to come online.

use crate::bindings;
use core::ops::Range;
use kernel::{error::to_result, prelude::*, sync::Arc, types::Opaque};

pub(crate) trait Observer: Send + Sync {
    /// Called before the page allocator gets these pages. May sleep.
    fn going_online(&self, pfns: Range<usize>);
}

/// # Invariants
///
/// `block` is registered, and its context is `observer`.
pub(crate) struct Notifier<T: Observer> {
    block: KBox<Opaque<bindings::storm_hotplug>>,
    _observer: Arc<T>,
}

// SAFETY: Any thread may unregister a notifier, and `T` is `Send` and `Sync`.
unsafe impl<T: Observer> Send for Notifier<T> {}

/// # Safety
///
/// `context` points to a `T` that outlives the call.
unsafe extern "C" fn going_online<T: Observer>(context: *const c_void, pfn: usize, pages: usize) {
    // SAFETY: By the safety requirements.
    unsafe { &*context.cast::<T>() }.going_online(pfn..pfn.saturating_add(pages));
}

impl<T: Observer> Notifier<T> {
    pub(crate) fn register(observer: Arc<T>) -> Result<Self> {
        let block = bindings::storm_hotplug {
            block: pin_init::zeroed(),
            going_online: Some(going_online::<T>),
            context: Arc::as_ptr(&observer).cast(),
        };
        let block = KBox::new(Opaque::new(block), GFP_KERNEL)?;
        // SAFETY: The block and the observer do not move until `drop` has unregistered the block.
        to_result(unsafe { bindings::storm_hotplug_register(block.get()) })?;
        // INVARIANT: The block has just been registered, with `observer` as its context.
        Ok(Self {
            block,
            _observer: observer,
        })
    }
}

impl<T: Observer> Drop for Notifier<T> {
    fn drop(&mut self) {
        // SAFETY: By the type invariants, the block is registered. The call waits for running
        // callbacks.
        unsafe { bindings::storm_hotplug_unregister(self.block.get()) }
    }
}
