// SPDX-License-Identifier: GPL-2.0

//! What a storm believes about one folio, kept apart from the word under test.
//!
//! Only a thread that the protocol has told it is alone writes here: a freezer between its freeze
//! and its unfreeze, or a putter from its last put to the next unfreeze. Holders only read. Under a
//! correct protocol the two never overlap, so a holder that sees a change has caught a bug, and
//! holders share no written cache line that would serialise them.
//!
//! Nor does the book add barriers, which would hide missing ones: the protocol's own orderings must
//! carry it from writer to holder, as they carry the payload.

use super::{Finding, Kind};
use kernel::sync::atomic::{Atomic, Full, Relaxed, Release};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Live,
    Frozen,
    /// One thread is freeing or allocating it.
    Changing,
    Free,
}

/// One life of a page, from allocation to free. It decides how the page must be freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Incarnation(u64);

impl Incarnation {
    const ORDER_BITS: u32 = 6;
    /// Say page cache, page fragment and compaction target.
    const TYPES: u64 = 3;

    pub(crate) fn first(order: u32) -> Self {
        Self(order.into())
    }

    /// The next life, as another type.
    pub(crate) fn next(self, order: u32) -> Self {
        Self(((self.number() + 1) << Self::ORDER_BITS) | u64::from(order))
    }

    pub(crate) fn number(self) -> u64 {
        self.0 >> Self::ORDER_BITS
    }

    pub(crate) fn order(self) -> u32 {
        (self.0 & ((1 << Self::ORDER_BITS) - 1)) as u32
    }

    pub(crate) fn frees_like(self, other: Self) -> bool {
        let destructor = |life: Self| (life.number() % Self::TYPES, life.order());
        destructor(self) == destructor(other)
    }
}

/// A phase and an incarnation, read in one piece.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry(u64);

impl Entry {
    fn new(life: Incarnation, phase: Phase) -> Self {
        Self((life.0 << 2) | phase as u64)
    }

    #[inline(always)]
    pub(crate) fn phase(self) -> Phase {
        [Phase::Live, Phase::Frozen, Phase::Changing, Phase::Free][(self.0 & 3) as usize]
    }

    #[inline(always)]
    pub(crate) fn life(self) -> Incarnation {
        Incarnation(self.0 >> 2)
    }

    /// Judges a get that succeeded and then found this entry.
    #[inline(always)]
    pub(crate) fn judge_get(self) -> Option<Finding> {
        Some(match self.phase() {
            Phase::Live => return None,
            Phase::Frozen => Finding::new(Kind::GetOnFrozen, "a get succeeded on a frozen folio"),
            _ => Finding::new(Kind::UseAfterFree, "a get succeeded on a free page"),
        })
    }

    /// Judges a holder that found this entry at its get, and finds `now` before its put.
    #[inline(always)]
    pub(crate) fn judge_hold(self, now: Self) -> Option<Finding> {
        if now == self || self.phase() != Phase::Live {
            None
        } else if now == Self::new(self.life(), Phase::Frozen) {
            Some(Finding::new(
                Kind::FreezeWhileShared,
                "frozen under a holder",
            ))
        } else {
            Some(Finding::new(Kind::UseAfterFree, "freed under a holder"))
        }
    }
}

pub(crate) struct Book {
    entry: Atomic<u64>,
    payload: Atomic<u64>,
}

impl Book {
    pub(crate) fn new(life: Incarnation, payload: u64) -> Self {
        Self {
            entry: Atomic::new(Entry::new(life, Phase::Live).0),
            payload: Atomic::new(payload),
        }
    }

    #[inline(always)]
    pub(crate) fn entry(&self) -> Entry {
        Entry(self.entry.load(Relaxed))
    }

    #[inline(always)]
    pub(crate) fn enter(&self, life: Incarnation, phase: Phase) {
        self.entry.store(Entry::new(life, phase).0, Relaxed);
    }

    /// Leaves a dead page to whoever [`Self::take`]s it next.
    pub(crate) fn enter_free(&self, life: Incarnation) {
        self.entry.store(Entry::new(life, Phase::Free).0, Release);
    }

    /// Moves from `from` to [`Phase::Changing`]. Only one of the threads that try succeeds.
    pub(crate) fn take(&self, from: Phase) -> Option<Incarnation> {
        let entry = self.entry();
        let changing = Entry::new(entry.life(), Phase::Changing);
        (entry.phase() == from && self.entry.cmpxchg(entry.0, changing.0, Full).is_ok())
            .then_some(entry.life())
    }

    /// What a holder must find in the folio.
    #[inline(always)]
    pub(crate) fn payload(&self) -> u64 {
        self.payload.load(Relaxed)
    }

    /// Expects a new payload from now on, and returns it.
    #[inline(always)]
    pub(crate) fn renew_payload(&self) -> u64 {
        let next = self.payload().wrapping_add(1);
        self.payload.store(next, Relaxed);
        next
    }
}
