// SPDX-License-Identifier: GPL-2.0

//! Read-side sections and grace periods, of RCU or of an SRCU domain.

use crate::bindings;
use core::ptr::null_mut;
use kernel::prelude::*;

/// # Invariants
///
/// The pointer is null, for RCU, or is an initialised `srcu_struct` that this value owns.
pub(crate) struct Grace(*mut c_void);

// SAFETY: Any thread may use and free an `srcu_struct`.
unsafe impl Send for Grace {}
// SAFETY: An `srcu_struct` does its own locking.
unsafe impl Sync for Grace {}

impl Grace {
    pub(crate) fn rcu() -> Self {
        // INVARIANT: The pointer is null.
        Self(null_mut())
    }

    /// Uses SRCU if the read-side sections must be `sleepable`, and otherwise RCU.
    pub(crate) fn new(sleepable: bool) -> Result<Self> {
        if !sleepable {
            return Ok(Self::rcu());
        }
        // SAFETY: No preconditions.
        let srcu = unsafe { bindings::storm_srcu_new() };
        // INVARIANT: The helper has initialised the `srcu_struct`.
        (!srcu.is_null()).then(|| Self(srcu)).ok_or(ENOMEM)
    }

    #[inline(always)]
    pub(crate) fn read<T>(&self, section: impl FnOnce() -> T) -> T {
        let srcu = self.0;
        // SAFETY: By the type invariants, the pointer is null or a valid `srcu_struct`.
        let index = unsafe { bindings::storm_grace_read_lock(srcu) };
        let result = section();
        // SAFETY: This thread took the read lock above, which returned `index`.
        unsafe { bindings::storm_grace_read_unlock(srcu, index) };
        result
    }

    /// Asks for a grace period, and returns its cookie.
    pub(crate) fn start(&self) -> usize {
        // SAFETY: By the type invariants, the pointer is null or a valid `srcu_struct`.
        unsafe { bindings::storm_grace_start(self.0) }
    }

    pub(crate) fn has_passed(&self, cookie: usize) -> bool {
        // SAFETY: By the type invariants, the pointer is null or a valid `srcu_struct`.
        unsafe { bindings::storm_grace_poll(self.0, cookie) }
    }

    /// Sleeps through an expedited grace period.
    pub(crate) fn expedite(&self) {
        // SAFETY: By the type invariants, the pointer is null or a valid `srcu_struct`.
        unsafe { bindings::storm_grace_expedite(self.0) }
    }
}

impl Drop for Grace {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // Every grace period that was started must end before the `srcu_struct` is freed.
            self.expedite();
            // SAFETY: By the type invariants, `self` owns the `srcu_struct`. Every read-side
            // section borrows `self`, so none is still running.
            unsafe { bindings::storm_srcu_free(self.0) }
        }
    }
}
