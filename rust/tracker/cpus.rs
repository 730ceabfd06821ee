// SPDX-License-Identifier: GPL-2.0

//! The tracker's per-CPU data. It lets an event avoid writes to memory that other CPUs write too.

use crate::{
    checker::track::Site,
    sys::{irq::Word, memory, trace},
    util::named,
};
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// The number of marks. `scripts/folio_storm/track/marks.py` keeps their numbers below this limit.
pub(super) const MARKS: usize = if trace::HAS_MARKS { 8192 } else { 0 };
const MAX_DEFERRED: usize = 256;
const NO_PFN: usize = usize::MAX;

named! {
    /// A counter of the tracker. `Documentation/debugfs.rst` describes the counters.
    Tally {
        Events "events",
        Dropped "dropped_events",
        WithoutStack "events_without_stack",
        Spurious "spurious_references",
        SpuriousLast "spurious_last_puts",
        SpuriousMarked "spurious_in_marked_code",
        Delays "delays",
    }
}

#[derive(Default)]
pub(super) struct SiteCounts {
    /// The number of folios that the site has touched and that were later freed correctly.
    pub(super) clean_frees: Word,
    /// The number of accesses that the site has made on behalf of marked code.
    pub(super) marked: Word,
}

#[repr(align(64))]
pub(super) struct Cpu {
    /// Not 0 while the CPU runs the tracker's code, whose own tracepoints must be ignored.
    pub(super) busy: Word,
    /// The number of random draws on this CPU since the seed was set.
    pub(super) draws: Word,
    tallies: [Atomic<u64>; Tally::ALL.len()],
    pub(super) sites: KVVec<SiteCounts>,
    pub(super) marks: KVVec<Word>,
    /// A ring of the PFNs that the tracker's thread must handle. Only this CPU fills an empty slot.
    deferred: KVVec<Atomic<usize>>,
    next_deferred: Word,
}

impl Cpu {
    pub(super) const FIXED_BYTES: usize =
        size_of::<Self>() + MARKS * size_of::<Word>() + MAX_DEFERRED * size_of::<usize>();

    pub(super) fn new(sites: usize) -> Result<Self> {
        Ok(Self {
            busy: Word::default(),
            draws: Word::default(),
            tallies: core::array::from_fn(|_| Atomic::new(0)),
            sites: memory::table(sites, SiteCounts::default)?,
            marks: memory::table(MARKS, Word::default)?,
            deferred: memory::table(MAX_DEFERRED, || Atomic::new(NO_PFN))?,
            next_deferred: Word::default(),
        })
    }

    #[inline(always)]
    pub(super) fn count(&self, tally: Tally) {
        let tally = &self.tallies[tally as usize];
        tally.store(tally.load(Relaxed).wrapping_add(1), Relaxed);
    }

    pub(super) fn tally(&self, tally: Tally) -> u64 {
        self.tallies[tally as usize].load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn clean_frees(&self, site: Site) -> u32 {
        let counts = self.sites.get(usize::from(site));
        counts.map_or(0, |it| it.clean_frees.get())
    }

    /// Queues `pfn` for the tracker's thread. Returns false if the ring is full.
    pub(super) fn defer(&self, pfn: usize) -> bool {
        let next = self.next_deferred.get() as usize % MAX_DEFERRED;
        let has_room = self.deferred[next].load(Relaxed) == NO_PFN;
        if has_room {
            self.deferred[next].store(pfn, Relaxed);
            self.next_deferred.set(next as u32 + 1);
        }
        has_room
    }

    /// Empties the ring. Relaxed accesses are enough, because the lock of each page's record orders
    /// the data that the thread then reads.
    pub(super) fn take_deferred(&self) -> impl Iterator<Item = usize> + '_ {
        let filled = self.deferred.iter().filter(|it| it.load(Relaxed) != NO_PFN);
        let taken = filled.map(|it| it.xchg(NO_PFN, Relaxed));
        taken.filter(|&pfn| pfn != NO_PFN)
    }
}
