// SPDX-License-Identifier: GPL-2.0

//! The books of the slots, and lookups that are judged by them.

use super::view::{Page, View};
use crate::{
    checker::{
        books::{Entry, Phase},
        Counter, Finding, Kind,
    },
    protocol::lookup::{self, Cache, GaveUp, Scheme},
    refcount::{GetPut, Probed},
    sys::cpu,
    workload::pool::TrackedFolio,
};
use kernel::sync::atomic::{Acquire, Atomic, Full, Relaxed, Release};

/// The slots that a gang lookup covers.
const GANG: usize = 4;

/// A folio that has not left its slots.
const STAYING: u64 = u64::MAX;

/// The books of two slots. A *place* is the number of a tracked folio within the pair.
pub(super) struct Pair {
    /// Odd during a change. It is also the lock that keeps changes apart.
    version: Atomic<u64>,
    /// For each slot, the place of its folio plus one, or 0.
    tenants: [Atomic<usize>; 2],
    /// Where the search for a free folio starts.
    pub(super) next_place: Atomic<usize>,
    /// How many of its folios wait for a grace period.
    pub(super) in_limbo: Atomic<usize>,
}

/// The version of its pair in which a folio left its slots.
pub(super) struct Departure(Atomic<u64>);

impl Departure {
    pub(super) fn new() -> Self {
        Self(Atomic::new(STAYING))
    }

    pub(super) fn record(&self, pair: &Pair) {
        self.0.store(pair.version.load(Relaxed), Relaxed);
    }

    pub(super) fn cancel(&self) {
        self.0.store(STAYING, Relaxed);
    }
}

/// What the books say about one slot over the length of a lookup.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub(crate) began: u64,
    pub(crate) ended: u64,
    /// The place of its folio when the lookup began.
    pub(crate) tenant: Option<usize>,
}

/// What they say about the folio that it returned.
#[derive(Clone, Copy)]
pub(crate) struct Returned {
    pub(crate) place: usize,
    pub(crate) belongs: bool,
    pub(crate) left: u64,
}

impl Call {
    /// Judges accuracy. It does not ask which life of the folio the lookup first saw.
    pub(crate) fn judge(self, returned: Option<Returned>) -> Option<Finding> {
        let quiet = self.began == self.ended && self.began & 1 == 0;
        let detail = match returned {
            Some(folio) if !folio.belongs => "a lookup returned another slot's folio",
            Some(folio) if folio.left < self.began => {
                "a lookup returned a folio that had left the slot before it began"
            }
            _ if quiet && returned.map(|folio| folio.place) != self.tenant => {
                "a lookup did not return the content of a slot that never changed"
            }
            _ => return None,
        };
        Some(Finding::new(Kind::WrongFolio, detail))
    }
}

impl Pair {
    pub(super) fn new() -> Self {
        Self {
            version: Atomic::new(0),
            tenants: [const { Atomic::new(0) }; 2],
            next_place: Atomic::new(0),
            in_limbo: Atomic::new(0),
        }
    }

    /// Runs `change`, unless another is under way.
    pub(super) fn change(&self, change: impl FnOnce()) {
        let version = self.version.load(Relaxed) & !1;
        if self.version.cmpxchg(version, version + 1, Full).is_ok() {
            change();
            self.version.store(version + 2, Release);
        }
    }

    pub(super) fn lease(&self, slot: usize, place: Option<usize>) {
        self.tenants[slot].store(place.map_or(0, |place| place + 1), Relaxed);
    }
}

/// A folio that a lookup returned, and its books just afterwards.
#[derive(Clone, Copy)]
struct Held<'a> {
    page: Page<'a>,
    books: Option<(&'a TrackedFolio, Entry)>,
}

impl<'a> View<'a, Probed<'_>, true> {
    /// One lookup of a kind chosen at random.
    pub(super) fn look_up(&self, index: usize) {
        let (outcome, counter) = match self.worker.rng().below(4) {
            0 => (self.locking(index), Counter::LockingLookups),
            1 => (self.gang(index), Counter::GangLookups),
            _ => (self.plain(index), Counter::PlainLookups),
        };
        if outcome.is_ok() {
            self.tick(counter);
            self.tick(Counter::Ops);
        }
    }

    fn plain(&self, index: usize) -> Result<(), GaveUp> {
        if self.scheme() == Scheme::RcuFree {
            return self.unseen(index);
        }
        let call = self.begin(index);
        let copy = |page| {
            let held = self.receive(page, self.tree.hit_counter());
            self.conclude(index, call, Some(page));
            self.refcount.pause();
            self.let_go(held);
        };
        if lookup::read(&self.tampered(), index, copy)?.is_none() {
            self.conclude(index, call, None);
        }
        Ok(())
    }

    fn locking(&self, index: usize) -> Result<(), GaveUp> {
        let call = self.begin(index);
        lookup::find_locked(&self.tampered(), index, |page| {
            let held = page.map(|page| self.receive(page, Counter::Gets));
            self.conclude(index, call, page);
            let Some(held) = held else {
                return;
            };
            self.refcount.pause();
            if let Some((tracked, _)) = held.books.filter(|(tracked, _)| !tracked.is_linked()) {
                let detail = "a locking lookup holds a folio that has left its slot";
                tracked.report(self.worker, Finding::new(Kind::WrongFolio, detail));
            }
            self.let_go(held);
        })
    }

    fn gang(&self, first: usize) -> Result<(), GaveUp> {
        let indices = first..self.tree.slot_count().min(first + GANG);
        let mut calls = [None; GANG];
        for index in indices.clone() {
            calls[index - first] = Some(self.begin(index));
        }
        let mut held = [None; GANG];
        let outcome = lookup::find_gang(&self.tampered(), indices.clone(), |index, page| {
            held[index - first] = Some(self.receive(page, Counter::Gets));
        });

        let mut previous = None;
        for (index, call) in indices.zip(calls.into_iter().flatten()) {
            // A large folio is returned once, and answers for its second slot too.
            let spans = previous.filter(|&page| self.span(page).contains(&index));
            previous = held[index - first].map(|held| held.page);
            if outcome.is_ok() {
                self.conclude(index, call, previous.or(spans));
            }
        }
        self.refcount.pause();
        for held in held.into_iter().flatten() {
            self.let_go(held);
            lookup::put(&self.tampered(), held.page);
        }
        outcome
    }

    pub(super) fn begin(&self, index: usize) -> Call {
        let pair = &self.tree.pairs[index / 2];
        let began = pair.version.load(Acquire);
        Call {
            began,
            ended: began,
            tenant: pair.tenants[index % 2].load(Relaxed).checked_sub(1),
        }
    }

    /// Judges existence and no new reference, on the orderings of the lookup alone.
    fn receive(&self, page: Page<'a>, counter: Counter) -> Held<'a> {
        self.tick(counter);
        self.tree.pool.see_refill();
        let Some((_, tracked)) = self.tree.tracked(page) else {
            let detail = "a lookup returned a page that had gone back to the allocator";
            self.worker.report(Finding::new(Kind::UseAfterFree, detail));
            return Held { page, books: None };
        };
        self.worker.hold(Some(tracked.index));
        let entry = tracked.books.entry();
        let finding = match entry.phase() {
            Phase::Live => tracked.judge_payload(page.folio, entry.life()),
            _ if counter == Counter::Reads => entry.judge_get().map(|finding| Finding {
                detail: "a read without a reference began on a dead page",
                ..finding
            }),
            _ => entry.judge_get(),
        };
        if let Some(finding) = finding {
            tracked.report(self.worker, finding);
        } else if self.scheme() != Scheme::TreeLock
            && self.sighting.get() != Some((tracked.index, entry.life()))
        {
            self.tick(Counter::ReusesAccepted);
        }
        let books = Some((tracked, entry));
        Held { page, books }
    }

    /// Judges accuracy, for a call that ends now.
    pub(super) fn judge_call(
        &self,
        index: usize,
        mut call: Call,
        page: Option<Page<'a>>,
    ) -> Option<Finding> {
        // Pairs with the full barrier that begins a change.
        cpu::read_barrier();
        call.ended = self.tree.pairs[index / 2].version.load(Relaxed);
        let tracked = page.and_then(|page| self.tree.tracked(page));
        call.judge(tracked.map(|(place, tracked)| Returned {
            place,
            belongs: tracked.slot.load(Relaxed) & (1 << (index % 2)) != 0,
            left: self.tree.departures[tracked.index].0.load(Relaxed),
        }))
    }

    pub(super) fn conclude(&self, index: usize, call: Call, page: Option<Page<'a>>) {
        let finding = self.judge_call(index, call, page);
        match (finding, page.and_then(|page| self.tree.tracked(page))) {
            (Some(finding), Some((_, tracked))) => tracked.report(self.worker, finding),
            (Some(finding), None) => self.worker.report(finding),
            (None, None) => self.tick(Counter::Misses),
            (None, Some(_)) => {}
        }
    }

    fn let_go(&self, held: Held<'a>) {
        if let Some((tracked, entry)) = held.books {
            if let Some(finding) = entry.judge_hold(tracked.books.entry()) {
                tracked.report(self.worker, finding);
            }
        }
        self.worker.hold(None);
    }
}
