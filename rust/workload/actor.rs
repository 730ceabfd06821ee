// SPDX-License-Identifier: GPL-2.0

//! The things that mm does to a folio, with the checker looking on if `CHECK` is set.

use super::frames::{write_payload, Frame, Frames, LOCKED, REMOVED, SLOT};
use crate::{
    checker::{
        book::{Entry, Phase},
        Finding, Kind,
    },
    engine::{Counter, Worker},
    protocol::planted::Bug,
    refcount::{GetPut, Refcount},
    sys::folio::Folio,
    text::params::Key,
};
use kernel::sync::atomic::{Full, Relaxed, Release};

pub(super) struct Actor<'a, R, const CHECK: bool> {
    refcount: &'a R,
    worker: &'a Worker<'a>,
    frames: &'a Frames,
    batch: u32,
    start: u32,
    guard: bool,
}

/// The references of one successful get.
#[must_use = "the references must be put"]
struct Held<'a> {
    frame: &'a Frame,
    folio: Folio<'a>,
    /// The book as it was just after the get, if the folio is the frame's and we are checking.
    entry: Option<Entry>,
}

impl<'a, R: GetPut, const CHECK: bool> Actor<'a, R, CHECK> {
    #[inline(always)]
    pub(super) fn new(refcount: &'a R, worker: &'a Worker<'a>, frames: &'a Frames) -> Self {
        Self {
            refcount,
            worker,
            frames,
            batch: worker.param(Key::Batch),
            start: worker.param(Key::Start),
            guard: worker.param(Key::Guard) != 0,
        }
    }

    #[inline(always)]
    fn count(&self, counter: Counter) {
        self.worker.tally().bump(counter);
    }

    #[inline(always)]
    pub(super) fn pick<'f>(&self, frames: &'f [Frame]) -> &'f Frame {
        match frames {
            [only] => only,
            _ => &frames[self.worker.rng().below(frames.len() as u32) as usize],
        }
    }

    /// Counts an overlap if somebody holds the folio, while this thread does not.
    #[inline(always)]
    pub(super) fn look_for_overlap(&self, frame: &Frame) -> bool {
        let overlap = frame.is_linked() && self.refcount.raw(frame.cell.folio()) > self.start;
        if overlap {
            self.count(Counter::Overlaps);
        }
        overlap
    }

    #[inline(always)]
    fn try_get<'f>(&self, frame: &'f Frame, folio: Folio<'f>) -> Option<Held<'f>> {
        if !self.refcount.try_get(folio, self.batch, self.guard) {
            self.count(Counter::FailedGets);
            return None;
        }
        self.count(Counter::Gets);
        let entry = (CHECK && frame.cell.owns(folio)).then(|| {
            self.worker.hold(Some(frame.index));
            self.frames.see_refill();
            frame.book.entry()
        });
        if let Some(finding) = entry.and_then(Entry::judge_get) {
            frame.report(self.worker, finding);
        }
        Some(Held {
            frame,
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
        let frame = held.frame;
        self.frames.see_refill();
        let belongs_in = frame.slot.load(Relaxed);
        if belongs_in != slot {
            let finding = Finding::new(Kind::WrongFolio, "a lookup returned another slot's folio");
            frame.report(
                self.worker,
                finding.expected(slot.into(), belongs_in.into()),
            );
        }
        if let Some(finding) = frame.judge_payload(held.folio, entry.life()) {
            frame.report(self.worker, finding);
        }
    }

    #[inline(always)]
    fn put(&self, held: Held<'_>) {
        let Held {
            frame,
            folio,
            entry,
        } = held;
        if let Some(entry) = entry {
            if let Some(finding) = entry.judge_hold(frame.book.entry()) {
                frame.report(self.worker, finding);
            }
            self.worker.hold(None);
        }
        if self.refcount.put(folio, self.batch) {
            self.count(Counter::GetterFrees);
            self.frames
                .free(self.worker, frame, folio, None, self.drifted());
        }
        self.count(Counter::Ops);
    }

    /// A lockless lookup: read the slot, get speculatively, check the slot again, read, put.
    #[inline(always)]
    pub(super) fn look_up(&self, frame: &Frame) {
        let slot = frame.link.load(Relaxed) & SLOT;
        let folio = frame.cell.folio();
        self.refcount.pause();
        let Some(held) = self.try_get(frame, folio) else {
            return;
        };
        let still_there = frame.link.load(Relaxed) & !LOCKED == slot && frame.cell.owns(folio);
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
        let drift = self.worker.param(Key::Drift) != 0;
        self.refcount
            .reset_at()
            .filter(|_| drift)
            .map(|word| word - 1)
    }
}

impl<R: Refcount, const CHECK: bool> Actor<'_, R, CHECK> {
    /// Changes the link of a folio that is in its slot and not locked. Returns the slot.
    #[inline(always)]
    fn seize(frame: &Frame, mark: u32) -> Option<u32> {
        let slot = frame.link.load(Relaxed);
        (slot <= SLOT && frame.link.cmpxchg(slot, slot | mark, Full).is_ok()).then_some(slot)
    }

    /// What migration and splitting do: freeze, rewrite, unfreeze.
    #[inline(always)]
    pub(super) fn freeze(&self, frame: &Frame) {
        let Some(slot) = Self::seize(frame, LOCKED) else {
            return;
        };
        let folio = frame.cell.folio();
        if self.refcount.freeze(folio, self.start) {
            self.count(Counter::Freezes);
            frame.book.enter(frame.book.entry().life(), Phase::Frozen);
            if CHECK && self.worker.is_held(frame.index) {
                let detail = "a freeze succeeded with another holder";
                frame.report(self.worker, Finding::new(Kind::FreezeWhileShared, detail));
            }
            if let Some(word) = self.drifted() {
                folio.word().store(word, Relaxed);
            }
            self.refcount.pause();
            self.publish(frame, folio);
        } else {
            self.count(Counter::FailedFreezes);
        }
        frame.link.store(slot, Release);
    }

    /// Gives a dead folio a new payload and brings it to life.
    #[inline(always)]
    fn publish(&self, frame: &Frame, folio: Folio<'_>) {
        let (life, payload) = (frame.book.entry().life(), frame.book.renew_payload());
        let early = self.refcount.bug() == Some(Bug::EarlyUnfreeze);
        if !early {
            write_payload(folio, life, payload);
        }
        frame.book.enter(life, Phase::Live);
        self.refcount.unfreeze(folio, self.start);
        if early {
            write_payload(folio, life, payload);
        }
    }

    /// Moves a folio on in its life: out of its slot, or if it is free, back in as something else.
    #[inline(always)]
    pub(super) fn churn(&self, frame: &Frame) {
        if Self::seize(frame, REMOVED).is_none() {
            return self.reuse(frame);
        }
        // Like `page_frag_free()`, the owner knows what the page is and does not look again.
        let (folio, knew) = (frame.cell.folio(), frame.book.entry().life());
        self.refcount.pause();
        if self.refcount.put(folio, self.start) {
            self.frames
                .free(self.worker, frame, folio, Some(knew), self.drifted());
        }
    }

    #[inline(always)]
    fn reuse(&self, frame: &Frame) {
        if let Some(slot) = self.allocate(frame, || self.worker.rng().below(2)) {
            frame.link.store(slot, Release);
        }
    }

    /// Brings a free page to life as something else, for the `slot` that it returns.
    #[inline(always)]
    pub(super) fn allocate(&self, frame: &Frame, slot: impl FnOnce() -> u32) -> Option<u32> {
        let old = frame.book.take(Phase::Free)?;
        let rng = self.worker.rng();
        let life = old.next(rng.below(self.worker.param(Key::Order) + 1));
        let slot = slot();
        frame.slot.store(slot, Relaxed);
        if self.frames.refills {
            let refilled = frame.cell.refill(life.order(), |folio| {
                folio.ref_add(self.start - 1);
                write_payload(folio, life, frame.book.renew_payload());
                frame.book.enter(life, Phase::Live);
            });
            if refilled.is_err() {
                self.count(Counter::FailedAllocs);
                frame.book.enter_free(old);
                return None;
            }
        } else {
            frame.book.enter(life, Phase::Changing);
            self.publish(frame, frame.cell.folio());
        }
        self.count(Counter::Allocs);
        Some(slot)
    }
}
