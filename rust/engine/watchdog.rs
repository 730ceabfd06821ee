// SPDX-License-Identifier: GPL-2.0

//! Tells threads that hang from threads that are slow.

use crate::sys::cpu::NSEC_PER_MSEC;

/// The time between two checks.
pub(super) const PERIOD_MS: u32 = 250;

/// Threads hang if none makes progress for this long, when they should be starting or ending.
const GRACE_NS: u64 = 5000 * NSEC_PER_MSEC;

pub(crate) struct Watchdog {
    progress: u64,
    looked_ns: u64,
    stuck_ns: u64,
}

impl Watchdog {
    pub(crate) fn new(now_ns: u64) -> Self {
        Self {
            progress: 0,
            looked_ns: now_ns,
            stuck_ns: 0,
        }
    }

    /// Checks the threads' progress, and returns whether they hang. `due` says that they should be
    /// starting or ending.
    pub(crate) fn has_expired(&mut self, due: bool, progress: u64, now_ns: u64) -> bool {
        // If this check is late, as when a hypervisor has paused the machine, the threads could not
        // run either.
        let longest = 2 * u64::from(PERIOD_MS) * NSEC_PER_MSEC;
        let passed = now_ns.saturating_sub(self.looked_ns).min(longest);
        let stuck = due && progress == self.progress;
        *self = Self {
            progress,
            looked_ns: now_ns,
            stuck_ns: if stuck { self.stuck_ns + passed } else { 0 },
        };
        self.stuck_ns > GRACE_NS
    }
}
