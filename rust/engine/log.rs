// SPDX-License-Identifier: GPL-2.0

//! The violations of one run or replay.

use crate::checker::Violation;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        SetOnce,
    },
};

/// Counts every violation and keeps the first few. Takes no lock, so interrupts may use it.
pub(crate) struct Log {
    /// New violations, then known ones: a flood of a known defect must not hide a new one.
    kept: KVec<SetOnce<Violation>>,
    totals: [Atomic<u64>; 2],
}

impl Log {
    const KEPT: usize = 16;

    pub(crate) fn new() -> Result<Self> {
        let mut kept = KVec::with_capacity(2 * Self::KEPT, GFP_KERNEL)?;
        for _ in 0..2 * Self::KEPT {
            kept.push(SetOnce::new(), GFP_KERNEL)?;
        }
        Ok(Self {
            kept,
            totals: [const { Atomic::new(0) }; 2],
        })
    }

    pub(crate) fn record(&self, violation: Violation) {
        let half = usize::from(violation.defect.is_some());
        let index = self.totals[half].fetch_add(1, Relaxed);
        if index < Self::KEPT as u64 {
            self.kept[half * Self::KEPT + index as usize].populate(violation);
        }
    }

    pub(crate) fn kept(&self) -> impl Iterator<Item = &Violation> + Clone {
        self.kept.iter().filter_map(SetOnce::as_ref)
    }

    /// Returns the number of violations that no documented defect explains.
    pub(crate) fn unknown(&self) -> u64 {
        self.totals[0].load(Relaxed)
    }

    pub(crate) fn total(&self) -> u64 {
        self.unknown() + self.totals[1].load(Relaxed)
    }
}
