// SPDX-License-Identifier: GPL-2.0

//! The state that a storm expects one folio to be in. It is kept apart from the `_refcount` under
//! test.

use super::{Finding, Kind};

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
    /// The number of page types to cycle through. They stand for uses such as the page cache, page
    /// fragments and compaction targets.
    const TYPES: u64 = 3;

    pub(crate) fn first(order: u32) -> Self {
        Self(order.into())
    }

    /// Returns the page's next incarnation, which has another type.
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
pub(crate) struct Entry(pub(crate) u64);

impl Entry {
    pub(crate) fn new(life: Incarnation, phase: Phase) -> Self {
        Self((life.0 << 2) | phase as u64)
    }

    #[inline(always)]
    pub(crate) fn phase(self) -> Phase {
        match self.0 & 3 {
            0 => Phase::Live,
            1 => Phase::Frozen,
            2 => Phase::Changing,
            _ => Phase::Free,
        }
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
                "the folio was frozen while another thread held a reference",
            ))
        } else {
            Some(Finding::new(
                Kind::UseAfterFree,
                "the folio was freed while another thread held a reference",
            ))
        }
    }
}
