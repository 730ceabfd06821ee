// SPDX-License-Identifier: GPL-2.0

//! Bugs planted on purpose, to show that the detectors can fail.
//!
//! A bug of the protocol is planted by tampering with the accesses that the real code makes, so the
//! protocol files stay clean, and code that does not name [`Tampered`] pays nothing. A bug of the
//! caller is only named here; each harness commits it in its own way.

pub(crate) mod lookup;
pub(crate) mod page_lock;
pub(crate) mod vma_lock;

use super::{handoff, Event, Op, Order, Protocol, Word};
use core::marker::PhantomData;

/// Where a bug lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Site {
    /// In a protocol that has a frozen zone.
    Protocol,
    /// In [`super::handoff`] alone.
    Handoff,
    /// In the code around any protocol.
    Caller,
    /// In [`super::lookup`], by [`lookup::TamperedCache`].
    Lookup,
    /// In [`super::lookup::hazard`] alone.
    Hazard,
    /// In [`super::lookup::rcu_free`] alone.
    RcuFree,
    /// In [`super::vma_lock`], by [`vma_lock::TamperedWorld`].
    VmaLock,
    /// In [`super::page_lock`], by [`page_lock::TamperedBit`].
    PageLock,
}

/// The parts of an implementation in which bugs can be planted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Host {
    /// Nothing: the kernel's own protocol really frees, and the peers have no callers to break.
    Closed,
    /// Only the code around it.
    Callers,
    /// [`super::locked_bit`] in Rust.
    LockedBit,
    /// [`super::handoff`] in Rust.
    Handoff,
    /// The code around it, and [`super::lookup::hazard`].
    Hazard,
    /// The code around it, and [`super::lookup::rcu_free`].
    RcuFree,
}

impl Site {
    pub(crate) fn fits(self, host: Host) -> bool {
        match self {
            Self::Protocol => matches!(host, Host::LockedBit | Host::Handoff),
            Self::Handoff => host == Host::Handoff,
            Self::Hazard => host == Host::Hazard,
            Self::RcuFree => host == Host::RcuFree,
            Self::Caller | Self::Lookup => host != Host::Closed,
            // The locks use no protocol.
            Self::VmaLock | Self::PageLock => true,
        }
    }

    /// The one workload that runs the code at this site, unless they all do.
    pub(crate) fn workload(self) -> Option<&'static str> {
        match self {
            Self::Protocol | Self::Handoff | Self::Caller => None,
            Self::Lookup | Self::Hazard | Self::RcuFree => Some("lookup"),
            Self::VmaLock => Some("vma_lock"),
            Self::PageLock => Some("page_lock"),
        }
    }
}

macro_rules! bugs {
    ($($variant:ident $name:literal $site:ident $help:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Bug {
            $(#[doc = $help] $variant,)*
        }

        impl Bug {
            pub(crate) const ALL: &[Bug] = &[$(Bug::$variant,)*];
            /// What a user may choose from: "none", then the names of [`Self::ALL`].
            pub(crate) const CHOICES: &[&str] = &["none", $($name,)*];

            pub(crate) const fn name(self) -> &'static str {
                match self { $(Bug::$variant => $name,)* }
            }

            pub(crate) const fn site(self) -> Site {
                match self { $(Bug::$variant => Site::$site,)* }
            }

            pub(crate) const fn help(self) -> &'static str {
                match self { $(Bug::$variant => $help,)* }
            }
        }
    };
}

bugs! {
    NoClaim "no_claim" Protocol "a put that reaches zero frees the page without claiming it",
    ClaimByOr "claim_by_or" Protocol "the claim sets the frozen bits whatever the count",
    UndoFailedGet "undo_failed_get" Protocol "a failed get is undone by a decrement",
    ResetByStore "reset_by_store" Protocol "the reset is a plain store",
    NoReset "no_reset" Protocol "failed gets add up until _refcount wraps",
    FreezeToZero "freeze_to_zero" Protocol "a freeze leaves 0, not the frozen value",
    FreezeByStore "freeze_by_store" Protocol "a freeze reads the count, then stores",
    UnfreezeByAdd "unfreeze_by_add" Protocol "an unfreeze adds, so it keeps what failed gets added",
    NoRepeat "no_repeat" Handoff "a putter that is handed a reference does not put again",
    FailAtZero "fail_at_zero" Handoff "a get that finds zero hands off, and fails",
    FreeAtZero "free_at_zero" Protocol "free pages are left at 0",
    RelaxedUnfreeze "relaxed_unfreeze" Protocol "an unfreeze is not a release",
    RelaxedPut "relaxed_put" Protocol "a put's subtract is unordered",
    EarlyUnfreeze "early_unfreeze" Caller "the unfreeze comes before the payload is written",
    NoRecheck "no_recheck" Caller "the slot is not checked again after a speculative get",
    SplitHead "split_head" Lookup "a lookup rechecks the head's slot, and so misses a split",
    WrongSlot "wrong_slot" Lookup "a split unfreezes the head while the tail's slot points at it",
    NoWakeup "no_wakeup" VmaLock "the last reader does not wake the writer",
    NoLimit "no_limit" VmaLock "readers enter whatever the count",
    FreedOwner "freed_owner" VmaLock "a reader of a recycled object does not pin its owner",
    SeqWrap "seq_wrap" VmaLock "old sequence numbers are kept when the owner's wraps",
    SplitTrylock "split_trylock" PageLock "a trylock tests the bit, then sets it",
    EarlyLook "early_look" PageLock "an unlock looks for waiters before it clears the bit",
    NoBarrierBefore "no_barrier_before" PageLock "an unlock has no barrier before the clear",
    NoBarrierAfter "no_barrier_after" PageLock "an unlock has no barrier after the clear",
    LateHazard "late_hazard" Hazard "a reader sets its hazard pointer after its recheck",
    BlindFreeze "blind_freeze" Hazard "a freeze does not look at the hazard pointers",
    BlindFree "blind_free" Hazard "a last put frees without checking the hazard pointers",
    NoGrace "no_grace" RcuFree "a folio is freed without a grace period",
    NoSequence "no_sequence" RcuFree "a freezer leaves the folio's sequence number alone",
}

/// A word on which protocol `P` has `bug`, if any.
pub(crate) struct Tampered<'a, P, W> {
    word: &'a W,
    bug: Option<Bug>,
    protocol: PhantomData<P>,
}

impl<'a, P: Protocol, W: Word> Tampered<'a, P, W> {
    #[inline(always)]
    pub(crate) fn new(word: &'a W, bug: Option<Bug>) -> Self {
        Self {
            word,
            bug,
            protocol: PhantomData,
        }
    }

    /// Returns the count, or 1 for true, or 0.
    // The module dispatches to any implementation, and so only programs on the host call this.
    #[allow(dead_code)]
    pub(crate) fn apply(&self, op: Op) -> u32 {
        match op {
            Op::Count => return P::count(self),
            Op::TryGet(n) => return self.try_get(n, false).into(),
            Op::TryGetGuarded(n) => return self.try_get(n, true).into(),
            Op::Put(n) => return self.put(n).into(),
            Op::Freeze(expected) => return self.freeze(expected).into(),
            Op::Get(n) => P::get(self.word, n),
            Op::Dec(n) => P::dec(self.word, n),
            Op::Unfreeze(n) => self.unfreeze(n),
            Op::Set(n) => P::set(self.word, n),
        }
        0
    }

    #[inline(always)]
    pub(crate) fn try_get(&self, n: u32, guard: bool) -> bool {
        let got = if guard {
            P::try_get_guarded(self, n)
        } else {
            P::try_get(self, n)
        };
        if !got && self.bug == Some(Bug::UndoFailedGet) {
            self.word.fetch_sub(n, Order::Relaxed);
        }
        got
    }

    #[inline(always)]
    pub(crate) fn put(&self, n: u32) -> bool {
        if self.bug == Some(Bug::NoRepeat) {
            return self.word.sub_and_test(n)
                && self.word.cmpxchg(0, P::FROZEN, Order::Full).is_ok();
        }
        let last = P::put(self, n);
        if last && self.bug == Some(Bug::FreeAtZero) {
            self.word.store(0, Order::Relaxed);
        }
        last
    }

    #[inline(always)]
    pub(crate) fn freeze(&self, expected: u32) -> bool {
        match self.bug {
            Some(Bug::FreezeToZero) => self.word.cmpxchg(expected, 0, Order::Full).is_ok(),
            Some(Bug::FreezeByStore) => {
                let alone = self.word.load(Order::Acquire) == expected;
                if alone {
                    self.word.store(P::FROZEN, Order::Relaxed);
                }
                alone
            }
            _ => P::freeze(self.word, expected),
        }
    }

    #[inline(always)]
    pub(crate) fn unfreeze(&self, n: u32) {
        match self.bug {
            Some(Bug::RelaxedUnfreeze) => self.word.store(n, Order::Relaxed),
            Some(Bug::UnfreezeByAdd) => {
                let delta = n.wrapping_sub(P::FROZEN);
                self.word.fetch_add(delta, Order::Release);
            }
            _ => P::unfreeze(self.word, n),
        }
    }

    /// What the protocol is told that it found: [`Bug::FailAtZero`] passes zero off as dead.
    #[inline(always)]
    fn found(&self, word: u32) -> u32 {
        match self.bug {
            Some(Bug::FailAtZero) if word == 0 => P::FROZEN,
            _ => word,
        }
    }

    /// `atomic_fetch_or()` as a claim: it wins unless the page was dead already.
    fn claim_by_or(&self, order: Order) -> Result<(), u32> {
        let mut seen = 0;
        while let Err(found) = self.word.cmpxchg(seen, seen | P::FROZEN, order) {
            seen = found;
        }
        if seen & P::FROZEN == P::FROZEN {
            return Err(seen);
        }
        Ok(())
    }
}

impl<P: Protocol, W: Word> Word for Tampered<'_, P, W> {
    #[inline(always)]
    fn load(&self, order: Order) -> u32 {
        self.found(self.word.load(order))
    }

    #[inline(always)]
    fn store(&self, value: u32, order: Order) {
        self.word.store(value, order);
    }

    #[inline(always)]
    fn fetch_add(&self, n: u32, order: Order) -> u32 {
        let old = self.word.fetch_add(n, order);
        if self.bug != Some(Bug::FailAtZero) || old != 0 {
            return old;
        }
        // The putter keeps one. If the rest of a batch cannot go back, the get stands.
        if n > 1 && !handoff::give_back(self.word, n, n - 1) {
            return old;
        }
        self.word.note(Event::Revival);
        self.found(old)
    }

    #[inline(always)]
    fn fetch_sub(&self, n: u32, order: Order) -> u32 {
        self.word.fetch_sub(n, order)
    }

    #[inline(always)]
    fn sub_and_test(&self, n: u32) -> bool {
        match self.bug {
            Some(Bug::RelaxedPut) => self.word.fetch_sub(n, Order::Relaxed) == n,
            _ => self.word.sub_and_test(n),
        }
    }

    #[inline(always)]
    fn cmpxchg(&self, old: u32, new: u32, order: Order) -> Result<(), u32> {
        // A get or a put writes the frozen value twice: to claim zero, and to reset.
        let claim = new == P::FROZEN && old == 0;
        let reset = new == P::FROZEN && old != 0;
        match self.bug {
            Some(Bug::NoClaim) if claim => Ok(()),
            Some(Bug::ClaimByOr) if claim => self.claim_by_or(order),
            Some(Bug::NoReset) if reset => Ok(()),
            Some(Bug::ResetByStore) if reset => {
                self.word.store(new, order);
                Ok(())
            }
            _ => {
                let outcome = self.word.cmpxchg(old, new, order);
                outcome.map_err(|word| self.found(word))
            }
        }
    }

    #[inline(always)]
    fn note(&self, event: Event) {
        self.word.note(event);
    }
}
