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
// SAFETY: It does its own locking.
unsafe impl Sync for Grace {}

impl Grace {
    pub(crate) fn rcu() -> Self {
        // INVARIANT: Null.
        Self(null_mut())
    }

    /// Sections may sleep only if `sleepable`, which takes SRCU.
    pub(crate) fn new(sleepable: bool) -> Result<Self> {
        if !sleepable {
            return Ok(Self::rcu());
        }
        // SAFETY: No preconditions.
        let srcu = unsafe { bindings::storm_srcu_new() };
        // INVARIANT: The helper has initialised it.
        (!srcu.is_null()).then(|| Self(srcu)).ok_or(ENOMEM)
    }

    #[inline(always)]
    pub(crate) fn read<T>(&self, section: impl FnOnce() -> T) -> T {
        let srcu = self.0;
        // SAFETY: By the type invariants.
        let index = unsafe { bindings::storm_grace_read_lock(srcu) };
        let result = section();
        // SAFETY: This thread locked it above, and was given `index`.
        unsafe { bindings::storm_grace_read_unlock(srcu, index) };
        result
    }

    /// Asks for a grace period, and returns its cookie.
    pub(crate) fn start(&self) -> usize {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_grace_start(self.0) }
    }

    pub(crate) fn has_passed(&self, cookie: usize) -> bool {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_grace_poll(self.0, cookie) }
    }

    /// Sleeps through an expedited grace period.
    pub(crate) fn expedite(&self) {
        // SAFETY: By the type invariants.
        unsafe { bindings::storm_grace_expedite(self.0) }
    }
}

impl Drop for Grace {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // A grace period that was asked for must have ended.
            self.expedite();
            // SAFETY: By the type invariants it is ours, and no section outlives the borrow of it.
            unsafe { bindings::storm_srcu_free(self.0) }
        }
    }
}
