// SPDX-License-Identifier: GPL-2.0

//! The kernel's locks that the kernel crate lacks, and the parts to build others from.
//!
//! These locks guard no Rust data. Each is held for the length of a closure.

use super::folio::Folio;
use crate::{bindings, protocol::vma_lock::Lockdep};
use kernel::{
    bindings::{lockdep_map, rw_semaphore, rwlock_t, wait_queue_entry, wait_queue_head},
    prelude::*,
    types::Opaque,
};

/// Wraps a C structure that any thread may use once `$init` has set it up.
macro_rules! shared {
    ($(#[$doc:meta])* $name:ident($c:ty), $init:ident) => {
        $(#[$doc])*
        ///
        /// # Invariants
        ///
        /// `inner` is initialised.
        #[repr(transparent)]
        pub(crate) struct $name {
            inner: Opaque<$c>,
        }

        // SAFETY: The C type is made to be shared between threads.
        unsafe impl Send for $name {}
        // SAFETY: As above.
        unsafe impl Sync for $name {}

        impl $name {
            pub(crate) fn new() -> impl PinInit<Self> {
                // INVARIANT: Initialised here.
                // SAFETY: The slot is valid for writes and will not move, and `Self` is
                // transparent. `$init` cannot fail.
                unsafe {
                    pin_init::pin_init_from_closure(|slot: *mut Self| {
                        bindings::$init(slot.cast());
                        Ok(())
                    })
                }
            }
        }
    };
}

shared! {
    /// A spinning reader-writer lock. Its sections must not sleep.
    RwLock(rwlock_t), storm_rwlock_init
}

impl RwLock {
    #[inline(always)]
    pub(crate) fn read<T>(&self, section: impl FnOnce() -> T) -> T {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_read_lock(self.inner.get()) };
        let result = section();
        // SAFETY: This thread took it above.
        unsafe { bindings::storm_read_unlock(self.inner.get()) };
        result
    }

    pub(crate) fn write<T>(&self, section: impl FnOnce() -> T) -> T {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_write_lock(self.inner.get()) };
        let result = section();
        // SAFETY: This thread took it above.
        unsafe { bindings::storm_write_unlock(self.inner.get()) };
        result
    }
}

shared! {
    /// A sleeping reader-writer lock.
    RwSemaphore(rw_semaphore), storm_init_rwsem
}

impl RwSemaphore {
    #[inline(always)]
    pub(crate) fn try_read<T>(&self, section: impl FnOnce() -> T) -> Option<T> {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_down_read_trylock(self.inner.get()) }.then(|| {
            let result = section();
            // SAFETY: This thread took it above.
            unsafe { bindings::storm_up_read(self.inner.get()) };
            result
        })
    }

    pub(crate) fn write(&self, section: impl FnOnce()) {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_down_write(self.inner.get()) };
        section();
        // SAFETY: This thread took it above.
        unsafe { bindings::storm_up_write(self.inner.get()) };
    }
}

shared! {
    /// The lockdep map of a per-VMA lock. It is empty on a kernel without lockdep.
    LockdepMap(lockdep_map), storm_lockdep_init
}

impl LockdepMap {
    /// # Safety
    ///
    /// The thread releases whatever it acquires, before the map is dropped.
    #[inline(always)]
    pub(crate) unsafe fn annotate(&self, event: Lockdep) {
        // SAFETY: By the type invariants, and lockdep's pointer does not outlive the map.
        unsafe {
            match event {
                Lockdep::TriedRead => bindings::storm_lockdep_tried_read(self.inner.get()),
                Lockdep::Write => bindings::storm_lockdep_write(self.inner.get()),
                Lockdep::Release => bindings::storm_lockdep_release(self.inner.get()),
            }
        }
    }
}

shared! {
    /// Waiters that are woken one at a time, first come first served.
    WaitQueue(wait_queue_head), storm_wait_init
}

/// The current thread's place in a queue.
///
/// # Invariants
///
/// `entry` is on `queue`.
pub(crate) struct Waiter<'a> {
    queue: &'a WaitQueue,
    entry: &'a Opaque<wait_queue_entry>,
}

impl WaitQueue {
    /// Unordered.
    #[inline(always)]
    pub(crate) fn is_active(&self) -> bool {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_wait_active(self.inner.get()) }
    }

    pub(crate) fn wake_one(&self) {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_wait_wake_one(self.inner.get()) }
    }

    /// Stays in the queue during `wait`.
    pub(crate) fn join<T>(&self, wait: impl FnOnce(&Waiter<'_>) -> T) -> T {
        let entry = &Opaque::zeroed();
        // SAFETY: By the type invariants. The entry does not move, and leaves the queue below.
        unsafe { bindings::storm_wait_join(self.inner.get(), entry.get()) };
        // INVARIANT: It has just joined.
        let result = wait(&Waiter { queue: self, entry });
        // SAFETY: The entry is on this queue.
        unsafe { bindings::storm_wait_leave(self.inner.get(), entry.get()) };
        result
    }
}

impl Waiter<'_> {
    pub(crate) fn is_first(&self) -> bool {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_wait_first(self.queue.inner.get(), self.entry.get()) }
    }

    /// Whether it has been woken since it joined.
    pub(crate) fn is_woken(&self) -> bool {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_wait_woken(self.entry.get()) }
    }

    /// Sleeps until it is woken, but for no longer than `ms`. Returns [`Self::is_woken`].
    pub(crate) fn nap(&self, ms: u32) -> bool {
        // SAFETY: By the type invariants. A `Waiter` is not `Sync`, so the entry is this thread's.
        unsafe { bindings::storm_wait_nap(self.entry.get(), ms) };
        self.is_woken()
    }
}

impl Folio<'_> {
    /// Holds `folio_lock()` during `section`, which is told whether the first try failed.
    #[inline(always)]
    pub(crate) fn locked<T>(self, section: impl FnOnce(bool) -> T) -> T {
        // SAFETY: By the type invariants the folio is private, or the caller holds a reference.
        let contended = !unsafe { bindings::storm_page_trylock(self.as_ptr()) };
        if contended {
            // SAFETY: As above.
            unsafe { bindings::storm_page_lock(self.as_ptr()) };
        }
        let result = section(contended);
        // SAFETY: This thread locked it above.
        unsafe { bindings::storm_page_unlock(self.as_ptr()) };
        result
    }
}

/// `PG_owner_priv_1` of a folio that is private to the module. The allocator clears it at the free.
#[derive(Clone, Copy)]
pub(crate) struct OwnerBit<'a>(pub(crate) Folio<'a>);

impl OwnerBit<'_> {
    #[inline(always)]
    pub(crate) fn test(self) -> bool {
        // SAFETY: Only reads the flags.
        unsafe { bindings::storm_owner_bit_test(self.0.as_ptr()) }
    }

    /// Sets the bit and returns its old value. This is an acquire if the bit was clear.
    #[inline(always)]
    pub(crate) fn test_and_set(self) -> bool {
        // SAFETY: The bit means nothing to anyone but the folio's owner.
        unsafe { bindings::storm_owner_bit_test_and_set_lock(self.0.as_ptr()) }
    }

    /// Unordered.
    #[inline(always)]
    pub(crate) fn clear(self) {
        // SAFETY: The bit means nothing to anyone but the folio's owner.
        unsafe { bindings::storm_owner_bit_clear(self.0.as_ptr()) }
    }

    pub(crate) fn clear_release(self) {
        // SAFETY: The bit means nothing to anyone but the folio's owner.
        unsafe { bindings::storm_owner_bit_clear_unlock(self.0.as_ptr()) }
    }
}
