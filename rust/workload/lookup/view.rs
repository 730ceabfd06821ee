// SPDX-License-Identifier: GPL-2.0

//! One thread's interface to the slots and the folios.

use super::{hazards::Hazard, Lookup};
use crate::{
    checker::{
        books::{Incarnation, Phase},
        Counter, Finding, Kind,
    },
    engine::Worker,
    protocol::{
        lookup::{Cache, GaveUp, Retry, Scheme, Step},
        planted::lookup::TamperedCache,
    },
    refcount::Refcount,
    sys::{barrier, cpu, folio::Folio, locks::OwnerBit, slots::Slot},
    workload::pool::{write_payload, TrackedFolio, REMOVED},
};
use core::{cell::Cell, ops::Range};
use kernel::{
    processor::cpu_relax,
    sync::atomic::{Acquire, Atomic, Relaxed},
};

/// Here [`TrackedFolio::slot`] has a bit for each slot of the pair that the folio belongs in.
pub(super) const FIRST: u32 = 1;
pub(super) const SECOND: u32 = 2;
pub(super) const BOTH: u32 = FIRST | SECOND;

/// Retries between two chances for the thread that is in the way.
const SPINS: u32 = 64;

/// A folio, and the pair of slots that it was met in.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Page<'a> {
    pub(super) folio: Folio<'a>,
    pub(super) pair: usize,
}

impl<'a> Page<'a> {
    pub(super) fn new(pair: usize, tracked: &'a TrackedFolio) -> Self {
        let folio = tracked.cell.folio();
        Self { folio, pair }
    }
}

pub(super) struct View<'a, R, const CHECK: bool> {
    pub(super) tree: &'a Lookup,
    pub(super) worker: &'a Worker<'a>,
    pub(super) refcount: &'a R,
    hazard: &'a Hazard,
    retries: Cell<u32>,
    /// The index and life of the folio that a lookup read last, as they were before its get.
    pub(super) sighting: Cell<Option<(usize, Incarnation)>>,
}

impl<'a, R: Refcount, const CHECK: bool> View<'a, R, CHECK> {
    #[inline(always)]
    pub(super) fn new(tree: &'a Lookup, worker: &'a Worker<'a>, refcount: &'a R) -> Self {
        Self {
            tree,
            worker,
            refcount,
            hazard: &tree.hazards[worker.id],
            retries: Cell::new(0),
            sighting: Cell::new(None),
        }
    }

    pub(super) fn tick(&self, counter: Counter) {
        self.worker.counters().bump(counter);
    }

    /// What lookups and changes run on: this view, with the planted bug.
    pub(super) fn tampered(&self) -> TamperedCache<'_, Self> {
        TamperedCache::new(self, self.refcount.bug())
    }

    /// A pause point, except where the tree lock may be held.
    fn pause_unless_locked(&self) {
        if self.tree.scheme != Scheme::TreeLock {
            self.refcount.pause();
        }
    }
}

impl Lookup {
    /// Under `rcu_free`, the page's sequence number and its place in the pair.
    #[inline(always)]
    fn words<'a>(&self, page: Page<'a>) -> Option<(&'a Atomic<u32>, &'a Atomic<usize>)> {
        // SAFETY: Pages come from the pool. Under this scheme its cells never give them up, and the
        // count is no peer.
        (self.scheme == Scheme::RcuFree).then(|| unsafe { page.folio.owners_words() })
    }

    /// Saves [`Self::tracked`] a search, where a pair has many folios.
    pub(super) fn label(&self, page: Page<'_>, place: usize) {
        if let Some((_, label)) = self.words(page) {
            label.store(place, Relaxed);
        }
    }

    /// The tracked folio that owns the page, and its place in the pair. A stale page may have none.
    pub(super) fn tracked(&self, page: Page<'_>) -> Option<(usize, &TrackedFolio)> {
        let first = self.words(page).map_or(0, |(_, label)| label.load(Relaxed));
        let mut places = self.folios_of(page.pair).iter().enumerate().skip(first);
        places.find(|(_, tracked)| tracked.cell.owns(page.folio))
    }
}

#[cold]
#[inline(never)]
fn retry(worker: &Worker<'_>, retries: &Cell<u32>, why: Retry) -> Result<(), GaveUp> {
    worker.counters().bump(match why {
        Retry::FailedGet => Counter::FailedGets,
        Retry::Flag => Counter::FlagWaits,
        Retry::Frozen => Counter::ReadsRefused,
        Retry::Recheck => Counter::RechecksFailed,
    });
    cpu_relax();
    retries.set((retries.get() + 1) % SPINS);
    if retries.get() == 0 || worker.has_ended() {
        // A planted bug can leave a dead page in a slot for good.
        if worker.is_over() {
            return Err(GaveUp);
        }
        cpu::yield_now();
    }
    Ok(())
}

impl<'a, R: Refcount, const CHECK: bool> Cache for View<'a, R, CHECK> {
    type Page = Page<'a>;
    type Slot = (Slot<'a>, usize);

    #[inline(always)]
    fn scheme(&self) -> Scheme {
        self.tree.scheme
    }

    #[inline(always)]
    fn walk(&self, index: usize) -> Self::Slot {
        (self.tree.slots.walk(index), index / 2)
    }

    fn next(&self, indices: Range<usize>) -> Option<usize> {
        self.tree.slots.next(indices)
    }

    #[inline(always)]
    fn load(&self, (slot, pair): Self::Slot) -> Option<Page<'a>> {
        slot.load().map(|folio| Page { folio, pair })
    }

    fn store(&self, index: usize, page: Option<Page<'a>>) {
        let tenant = page.and_then(|page| self.tree.tracked(page));
        self.tree.pairs[index / 2].lease(index % 2, tenant.map(|(place, _)| place));
        // SAFETY: The cells are in the same `Lookup` as the slots, and are dropped after them.
        unsafe { self.tree.slots.store(index, page.map(|page| page.folio)) };
        self.pause_unless_locked();
    }

    #[inline(always)]
    fn read_locked<T>(&self, section: impl FnOnce() -> T) -> T {
        self.tree.tree_lock.read(section)
    }

    fn write_locked<T>(&self, section: impl FnOnce() -> T) -> T {
        self.tree.tree_lock.write(section)
    }

    fn span(&self, page: Page<'a>) -> Range<usize> {
        self.tree.pool.see_refill();
        let tracked = self.tree.tracked(page);
        let slots = tracked.map_or(BOTH, |(_, tracked)| tracked.slot.load(Relaxed));
        let first = 2 * page.pair;
        first + usize::from(slots == SECOND)..first + 2 - usize::from(slots == FIRST)
    }

    fn shrink(&self, page: Page<'a>) {
        if let Some((_, tracked)) = self.tree.tracked(page) {
            tracked.slot.store(FIRST, Relaxed);
        }
    }

    fn page_locked<T>(&self, page: Page<'a>, section: impl FnOnce() -> T) -> T {
        page.folio.locked(|_| section())
    }

    #[inline(always)]
    fn try_get(&self, page: Page<'a>) -> bool {
        let got = self.refcount.try_get(page.folio, 1, false);
        // Even a get that will fail its recheck must not succeed on a frozen or free page.
        if CHECK && got && self.tree.scheme.freezes() {
            if let Some((_, tracked)) = self.tree.tracked(page) {
                self.tree.pool.see_refill();
                if let Some(finding) = tracked.books.entry().judge_get() {
                    tracked.report(self.worker, finding);
                }
            }
        }
        got
    }

    /// Adds directly to `_refcount`, because a pause point may sleep and the tree lock is held.
    #[inline(always)]
    fn get(&self, page: Page<'a>) {
        page.folio.word().add(1, Relaxed);
    }

    #[inline(always)]
    fn put(&self, page: Page<'a>) -> bool {
        let check = CHECK && self.tree.check;
        self.tree.pool.put(self.refcount, page.folio, 1, check)
    }

    fn count(&self, page: Page<'a>) -> u32 {
        page.folio.word().load(Acquire)
    }

    fn freeze(&self, page: Page<'a>) -> bool {
        self.refcount.freeze(page.folio, 1)
    }

    fn unfreeze(&self, page: Page<'a>) {
        self.tree.pool.unfreeze(self.refcount, page.folio, 1);
    }

    fn free(&self, page: Page<'a>) {
        self.tree.free(self.worker, page);
    }

    #[inline(always)]
    fn flag(&self, page: Page<'a>) -> bool {
        OwnerBit(page.folio).test()
    }

    fn set_flag(&self, page: Page<'a>) {
        OwnerBit(page.folio).test_and_set();
        self.refcount.pause();
    }

    fn clear_flag(&self, page: Page<'a>) {
        OwnerBit(page.folio).clear_release();
        self.refcount.pause();
    }

    #[inline(always)]
    fn protect(&self, page: Page<'a>) {
        self.hazard.set(page.folio);
        self.refcount.pause();
    }

    #[inline(always)]
    fn unprotect(&self) {
        self.hazard.clear();
    }

    fn is_protected(&self, page: Page<'a>) -> bool {
        let mut hazards = self.tree.hazards.iter();
        hazards.any(|hazard| hazard.names(page.folio))
    }

    #[inline(always)]
    fn is_frozen(&self, page: Page<'a>) -> bool {
        self.refcount.count(page.folio) == 0
    }

    fn wait_for_reader(&self) {
        cpu_relax();
        self.retries.set((self.retries.get() + 1) % SPINS);
        if self.retries.get() == 0 {
            cpu::yield_now();
        }
    }

    #[inline(always)]
    fn rcu_locked<T>(&self, section: impl FnOnce() -> T) -> T {
        self.tree.limbo.grace.read(section)
    }

    fn free_after_grace(&self, page: Page<'a>) {
        self.tree.free_after_grace(self.worker, page);
    }

    #[inline(always)]
    fn sequence(&self, page: Page<'a>) -> u32 {
        let words = self.tree.words(page);
        words.map_or(0, |(sequence, _)| sequence.load(Relaxed))
    }

    fn set_sequence(&self, page: Page<'a>, value: u32) {
        if let Some((sequence, _)) = self.tree.words(page) {
            sequence.store(value, Relaxed);
        }
    }

    #[inline(always)]
    fn read_barrier(&self) {
        barrier::read();
    }

    fn write_barrier(&self) {
        barrier::write();
    }

    fn full_barrier(&self) {
        barrier::full();
    }

    #[inline(always)]
    fn sighted(&self, page: Page<'a>) {
        if CHECK {
            let life =
                |(_, tracked): (_, &TrackedFolio)| (tracked.index, tracked.books.entry().life());
            self.sighting.set(self.tree.tracked(page).map(life));
        }
        self.refcount.pause();
    }

    fn note(&self, page: Page<'a>, step: Step) {
        let Some((_, tracked)) = self.tree.tracked(page) else {
            return;
        };
        let life = tracked.books.entry().life();
        match step {
            Step::Excluded => {
                tracked.books.enter(life, Phase::Frozen);
                if self.worker.is_held(tracked.index) {
                    let detail = "a change excluded lookups from a folio that a lookup held";
                    tracked.report(self.worker, Finding::new(Kind::FreezeWhileShared, detail));
                }
                if self.tree.check && self.tree.scheme == Scheme::RcuFree {
                    // So that a reader can tell even of a freeze that came and went.
                    write_payload(page.folio, life, tracked.books.renew_payload());
                }
                self.pause_unless_locked();
            }
            // The books free only live pages.
            Step::Admitted | Step::Abandoned => tracked.books.enter(life, Phase::Live),
            Step::Leaving => {
                tracked.link.store(REMOVED, Relaxed);
                self.tree.departures[tracked.index].record(&self.tree.pairs[page.pair]);
                self.tree.costs.leave(self.worker, tracked.index);
            }
            Step::Spared => self.tick(Counter::HazardsMet),
            Step::Awaited => self.tick(Counter::HazardWaits),
        }
    }

    #[inline(always)]
    fn retry(&self, why: Retry) -> Result<(), GaveUp> {
        retry(self.worker, &self.retries, why)
    }
}
