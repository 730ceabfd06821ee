// SPDX-License-Identifier: GPL-2.0

//! What a run counts.

use crate::checker::named;
use kernel::sync::atomic::{Atomic, Relaxed};

named! {
    /// `Documentation/debugfs.rst` says what each means.
    Counter {
        Ops "ops",
        Gets "gets",
        FailedGets "failed_gets",
        CasRetries "cas_retries",
        Freezes "freezes",
        FailedFreezes "failed_freezes",
        Frees "frees",
        Revivals "revivals",
        LostClaims "lost_claims",
        Resets "resets",
        Overlaps "overlaps",
        RechecksFailed "rechecks_failed",
        GetterFrees "getter_frees",
        Allocs "allocs",
        FailedAllocs "failed_allocs",
        IrqGets "irq_gets",
        Delays "delays",
        Yields "yields",
        Shuffles "shuffles",
        Stutters "stutters",
        PlainLookups "plain_lookups",
        LockingLookups "locking_lookups",
        GangLookups "gang_lookups",
        OwnLookups "own_lookups",
        Reads "reads",
        Misses "misses",
        Writes "writes",
        Truncations "truncations",
        Punches "punches",
        Reclaims "reclaims",
        Migrations "migrations",
        LargeFolios "large_folios",
        Splits "splits",
        WalkerGets "walker_gets",
        ReusesAccepted "reuses_accepted",
        FlagWaits "flag_waits",
        Contended "contended",
        Sleeps "sleeps",
        Wakeups "wakeups",
        Recycles "recycles",
        OtherOwners "other_owners",
        LimitRefusals "limit_refusals",
    }
}

/// Counters with one writer, who pays for no locked instruction. Anyone may read them.
pub(crate) struct Tally([Atomic<u64>; Counter::ALL.len()]);

impl Tally {
    pub(crate) const fn new() -> Self {
        Self([const { Atomic::new(0) }; Counter::ALL.len()])
    }

    #[inline(always)]
    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }

    /// Whether it happened at all.
    pub(crate) fn any(&self, counter: Counter) -> bool {
        self.get(counter) != 0
    }

    #[inline(always)]
    pub(crate) fn add(&self, counter: Counter, n: u64) {
        self.0[counter as usize].store(self.get(counter).wrapping_add(n), Relaxed);
    }

    #[inline(always)]
    pub(crate) fn bump(&self, counter: Counter) {
        self.add(counter, 1);
    }

    pub(super) fn absorb(&self, other: &Self) {
        for &counter in Counter::ALL {
            self.add(counter, other.get(counter));
        }
    }

    pub(super) fn clear(&self) {
        self.0.iter().for_each(|count| count.store(0, Relaxed));
    }
}
