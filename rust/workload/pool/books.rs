// SPDX-License-Identifier: GPL-2.0

//! Where a storm keeps its books on one folio.
//!
//! Only a thread that the protocol has told it is alone writes here: a freezer between its freeze
//! and its unfreeze, or a putter from its last put to the next unfreeze. Holders only read. Under a
//! correct protocol the two never overlap, so a holder that sees a change has caught a bug, and
//! holders share no written cache line that would serialise them.
//!
//! Nor do the books add barriers, which would hide missing ones: the protocol's own orderings must
//! carry them from writer to holder, as they carry the payload.

use crate::checker::books::{Entry, Incarnation, Phase};
use kernel::sync::atomic::{Atomic, Full, Relaxed, Release};

pub(crate) struct Books {
    entry: Atomic<u64>,
    payload: Atomic<u64>,
}

impl Books {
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
        self.take_seen(self.entry(), from)
    }

    /// Acts like [`Self::take`], but fails if the books have changed since they showed `entry`.
    pub(crate) fn take_seen(&self, entry: Entry, from: Phase) -> Option<Incarnation> {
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
