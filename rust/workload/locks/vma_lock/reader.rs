// SPDX-License-Identifier: GPL-2.0

//! The readers' side.

use super::{
    view::{Handle, View},
    NOBODY, RESIDENT,
};
use crate::{
    checker::{Counter, Kind},
    protocol::{
        planted::vma_lock::TamperedWorld,
        vma_lock::{self, Refused, World},
        Order,
    },
    refcount::Hooks,
    workload::locks::linger,
};
use kernel::sync::atomic::Relaxed;

impl<'a, H: Hooks> View<'a, H> {
    /// Runs `section` under the read lock.
    #[inline(always)]
    pub(super) fn read(&self, vma: Handle<'a>, section: impl FnOnce()) -> Result<(), Refused> {
        if !self.all.baseline {
            let world = TamperedWorld::of_reader(self, self.hooks.bug());
            vma_lock::try_read(&world, vma, RESIDENT)?;
            section();
            vma_lock::end_read(&world, vma);
            return Ok(());
        }
        // This is the lock as Linux had it until 6.14.
        let write_locked = |order| vma_lock::is_write_locked(&self.world(), vma, RESIDENT, order);
        if write_locked(Order::Relaxed) {
            return Err(Refused::Writer);
        }
        let outcome = vma.0.semaphore.try_read(|| {
            if write_locked(Order::Acquire) {
                return Err(Refused::Writer);
            }
            match self.owner(vma) {
                RESIDENT => section(),
                NOBODY => return Err(Refused::Detached),
                _ => return Err(Refused::OtherOwner),
            }
            Ok(())
        });
        outcome.unwrap_or(Err(Refused::Writer))
    }

    #[inline(never)]
    pub(super) fn refused(&self, why: Refused) {
        self.hooks.counters().bump(match why {
            Refused::Writer => Counter::Contended,
            Refused::Limit => Counter::LimitRefusals,
            Refused::Detached => Counter::Misses,
            Refused::OtherOwner => Counter::OtherOwners,
        });
    }

    /// What a checked reader does. It only reads, so it does not keep others apart.
    pub(super) fn inspect(&self, vma: Handle<'a>) {
        let before = vma.0.version.load(Relaxed);
        linger(self.worker);
        if before & 1 != 0 || vma.0.version.load(Relaxed) != before {
            let detail = "a reader held the lock while the writer held it too";
            self.report(vma, Kind::BrokenExclusion, detail);
        }
    }
}
