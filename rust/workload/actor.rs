// SPDX-License-Identifier: GPL-2.0

//! The operations that mm performs on a folio. They are checked if `CHECK` is set.

use super::pool::{write_payload, Pool, TrackedFolio, LOCKED, REMOVED, SLOT};
use crate::{
    checker::{
        books::{Entry, Phase},
        Counter, Finding, Kind,
    },
    engine::Worker,
    protocol::planted::Bug,
    refcount::{GetPut, Refcount},
    sys::folio::Folio,
};
use kernel::sync::atomic::{Full, Relaxed, Release};

pub(super) struct Actor<'a, R, const CHECK: bool> {
    refcount: &'a R,
    worker: &'a Worker<'a>,
    pool: &'a Pool,
    batch: u32,
    start: u32,
    guard: bool,
}

/// The references of one successful get.
#[must_use = "the references must be put"]
struct Held<'a> {
    tracked: &'a TrackedFolio,
    folio: Folio<'a>,
    /// The books as they were just after the get, if the folio is still ours and we are checking.
    entry: Option<Entry>,
}

impl<'a, R: GetPut, const CHECK: bool> Actor<'a, R, CHECK> {
    #[inline(always)]
    pub(super) fn new(refcount: &'a R, worker: &'a Worker<'a>, pool: &'a Pool) -> Self {
        Self {
            refcount,
            worker,
            pool,
            batch: worker.plan().batch,
            start: worker.plan().start,
            guard: worker.plan().guard,
        }
    }

    #[inline(always)]
    fn count(&self, counter: Counter) {
        self.worker.counters().bump(counter);
    }

    #[inline(always)]
    pub(super) fn pick<'f>(&self, among: &'f [TrackedFolio]) -> &'f TrackedFolio {
        match among {
            [only] => only,
            _ => &among[self.worker.rng().below(among.len() as u32) as usize],
        }
    }

    /// Counts an overlap if somebody holds the folio, while this thread does not.
    #[inline(always)]
    pub(super) fn look_for_overlap(&self, tracked: &TrackedFolio) -> bool {
        let overlap = tracked.is_linked() && self.refcount.raw(tracked.cell.folio()) > self.start;
        if overlap {
            self.count(Counter::Overlaps);
        }
        overlap
    }

    #[inline(always)]
    fn try_get<'f>(&self, tracked: &'f TrackedFolio, folio: Folio<'f>) -> Option<Held<'f>> {
        if !self.refcount.try_get(folio, self.batch, self.guard) {
            self.count(Counter::FailedGets);
            if CHECK
                && tracked.met.load(Relaxed) == 0
                && tracked.books.entry().phase() == Phase::Frozen
            {
                tracked.met.store(1, Relaxed);
            }
            return None;
        }
        self.count(Counter::Gets);
        let entry = (CHECK && self.pool.owns(tracked, folio)).then(|| {
            self.worker.hold(Some(tracked.index));
            self.pool.see_refill();
            tracked.books.entry()
        });
        if let Some(finding) = entry.and_then(Entry::judge_get) {
            tracked.report(self.worker, finding);
        }
        Some(Held {
            tracked,
            folio,
            entry,
        })
    }

    /// Reads the folio that a lookup of `slot` returned.
    #[inline(always)]
    fn read(&self, held: &Held<'_>, slot: u32) {
        let Some(entry) = held.entry.filter(|entry| entry.phase() == Phase::Live) else {
            return;
        };
        let tracked = held.tracked;
        self.pool.see_refill();
        let belongs_in = tracked.slot.load(Relaxed);
        if belongs_in != slot {
            let finding = Finding::new(Kind::WrongFolio, "a lookup returned another slot's folio");
            tracked.report(
                self.worker,
                finding.expected(slot.into(), belongs_in.into()),
            );
        }
        if let Some(finding) = tracked.judge_payload(held.folio, entry.life()) {
            tracked.report(self.worker, finding);
        }
    }

    #[inline(always)]
    fn put(&self, held: Held<'_>) {
        let Held {
            tracked,
            folio,
            entry,
        } = held;
        if let Some(entry) = entry {
            if let Some(finding) = entry.judge_hold(tracked.books.entry()) {
                tracked.report(self.worker, finding);
            }
            self.worker.hold(None);
        }
        if self.drop_refs(tracked, folio, self.batch, entry) {
            self.count(Counter::GetterFrees);
            self.pool
                .free(self.worker, tracked, folio, None, self.drifted());
        }
        self.count(Counter::Ops);
    }

    /// Returns whether the caller must free the folio. `entry` is its books, if it is `tracked`'s.
    #[inline(always)]
    fn drop_refs(
        &self,
        tracked: &TrackedFolio,
        folio: Folio<'_>,
        n: u32,
        entry: Option<Entry>,
    ) -> bool {
        let via = entry
            .filter(|_| CHECK)
            .and_then(|_| self.pool.pick_put::<R>(self.worker));
        let (Some(via), Some(entry)) = (via, entry) else {
            return self.pool.put(self.refcount, folio, n, CHECK);
        };
        self.pool
            .put_via(self.worker, via, (tracked, folio), entry, n);
        self.refcount.pause();
        false
    }

    /// A lockless lookup: read the slot, get speculatively, check the slot again, read, put.
    #[inline(always)]
    pub(super) fn look_up(&self, tracked: &TrackedFolio) {
        let slot = tracked.link.load(Relaxed) & SLOT;
        let folio = tracked.cell.folio();
        self.refcount.pause();
        let Some(held) = self.try_get(tracked, folio) else {
            return;
        };
        let still_there = tracked.link.load(Relaxed) & !LOCKED == slot && tracked.cell.owns(folio);
        if still_there || self.refcount.bug() == Some(Bug::NoRecheck) {
            self.read(&held, slot);
            self.refcount.pause();
        } else {
            self.count(Counter::RechecksFailed);
        }
        self.put(held);
    }

    /// What a dead word starts as, if not as the protocol leaves it.
    #[inline(always)]
    fn drifted(&self) -> Option<u32> {
        let drift = self.worker.plan().drift;
        self.refcount
            .reset_at()
            .filter(|_| drift)
            .map(|word| word - 1)
    }
}

impl<R: Refcount, const CHECK: bool> Actor<'_, R, CHECK> {
    /// Changes the link of a folio that is in its slot and not locked. Returns the slot.
    #[inline(always)]
    fn seize(tracked: &TrackedFolio, mark: u32) -> Option<u32> {
        let slot = tracked.link.load(Relaxed);
        (slot <= SLOT && tracked.link.cmpxchg(slot, slot | mark, Full).is_ok()).then_some(slot)
    }

    /// What migration and splitting do: freeze, rewrite, unfreeze.
    #[inline(always)]
    pub(super) fn freeze(&self, tracked: &TrackedFolio) {
        let Some(slot) = Self::seize(tracked, LOCKED) else {
            return;
        };
        let folio = tracked.cell.folio();
        if self.refcount.freeze(folio, self.start) {
            self.count(Counter::Freezes);
            tracked
                .books
                .enter(tracked.books.entry().life(), Phase::Frozen);
            if CHECK && self.worker.is_held(tracked.index) {
                let detail = "a freeze succeeded while another thread held a reference";
                tracked.report(self.worker, Finding::new(Kind::FreezeWhileShared, detail));
            }
            if let Some(word) = self.drifted() {
                folio.word().store(word, Relaxed);
            }
            self.refcount.pause();
            self.publish(tracked, folio);
            if CHECK && tracked.met.load(Relaxed) != 0 {
                tracked.met.store(0, Relaxed);
                self.count(Counter::FreezesMet);
            }
        } else {
            self.count(Counter::FailedFreezes);
        }
        tracked.link.store(slot, Release);
    }

    /// Gives a dead folio a new payload and brings it to life.
    #[inline(always)]
    fn publish(&self, tracked: &TrackedFolio, folio: Folio<'_>) {
        let (life, payload) = (tracked.books.entry().life(), tracked.books.renew_payload());
        let early = self.refcount.bug() == Some(Bug::EarlyUnfreeze);
        if !early {
            write_payload(folio, life, payload);
        }
        tracked.books.enter(life, Phase::Live);
        self.pool.unfreeze(self.refcount, folio, self.start);
        if early {
            write_payload(folio, life, payload);
        }
    }

    /// Moves a folio on in its life: out of its slot, or if it is free, back in as something else.
    #[inline(always)]
    pub(super) fn churn(&self, tracked: &TrackedFolio) {
        if !self.remove(tracked) {
            self.reuse(tracked);
        }
    }

    /// Takes a folio out of its slot and drops the slot's references. Returns whether it was there.
    #[inline(always)]
    pub(super) fn remove(&self, tracked: &TrackedFolio) -> bool {
        if Self::seize(tracked, REMOVED).is_none() {
            return false;
        }
        // Like `page_frag_free()`, the owner knows what the page is and does not look again.
        let (folio, knew) = (tracked.cell.folio(), tracked.books.entry());
        self.refcount.pause();
        if self.drop_refs(tracked, folio, self.start, Some(knew)) {
            self.pool.free(
                self.worker,
                tracked,
                folio,
                Some(knew.life()),
                self.drifted(),
            );
        }
        true
    }

    #[inline(always)]
    fn reuse(&self, tracked: &TrackedFolio) {
        if let Some(slot) = self.allocate(tracked, || self.worker.rng().below(2)) {
            tracked.link.store(slot, Release);
        }
    }

    /// Brings a free page to life as something else, for the `slot` that it returns.
    #[inline(always)]
    pub(super) fn allocate(
        &self,
        tracked: &TrackedFolio,
        slot: impl FnOnce() -> u32,
    ) -> Option<u32> {
        let old = tracked.books.take(Phase::Free)?;
        let rng = self.worker.rng();
        let life = old.next(rng.below(self.worker.plan().order + 1));
        let slot = slot();
        tracked.slot.store(slot, Relaxed);
        if self.pool.refills {
            let refilled = tracked.cell.refill(life.order(), |folio| {
                folio.ref_add(self.start - 1);
                write_payload(folio, life, tracked.books.renew_payload());
                tracked.books.enter(life, Phase::Live);
            });
            if refilled.is_err() {
                self.count(Counter::FailedAllocs);
                tracked.books.enter_free(old);
                return None;
            }
        } else {
            tracked.books.enter(life, Phase::Changing);
            self.publish(tracked, tracked.cell.folio());
        }
        self.count(Counter::Allocs);
        Some(slot)
    }
}
