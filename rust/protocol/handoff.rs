// SPDX-License-Identifier: GPL-2.0

//! `handoff`: one add to get, one subtract to put, and the results of mainline's counter.
//!
//! # The problem
//!
//! A get that adds without looking scales better than a compare-and-swap loop, but it also lands on
//! dead pages. So "dead" must be a range of values that an add does not leave, and the last put
//! takes two steps: the subtract that reaches zero, and a *claim* that moves the word from zero
//! into that range. Everything hard happens between those two steps.
//!
//! # The word
//!
//! ```text
//! 0x00000000               live: one putter, on its way to the claim, has the only reference
//! 0x00000001 - 0x7FFFFFFF  live: the number of references
//! 0x80000000 - 0xBFFFFFFF  overflow zone: still the number of references, but try_get refuses
//!     0xA0000000           BATCH_LIMIT, past which no large batch takes the word
//! 0xC0000000 - 0xFFFFFFFF  frozen zone: frozen or free, plus whatever failed gets have added
//!     0xD0000000           FROZEN, where a dead page rests
//!     0xE0000000           RESET_AT, from where a failed get goes back to FROZEN
//! ```
//!
//! # Why not `rcuref`?
//!
//! `lib/rcuref.c` has the same fast path, and such zones. There, as in [`super::locked_bit`], a get
//! from zero simply succeeds. The putter that reached zero then no longer keeps the object alive,
//! and yet it is about to write to it. `rcuref` is safe because a put holds off the grace period
//! that must pass before the object is reused. A page is reused at once, and as anything:
//!
//! ```text
//! A                                   B
//! put: 1 -> 0
//!                                     try_get: 0 -> 1
//!                                     put: 1 -> 0, claim, free
//!                                     allocate the page as something else
//!                                     put: 1 -> 0
//! claim wins
//! free the page as what it used to be
//! ```
//!
//! Nor does a dead `rcuref` ever come back. A failed get stores the dead value, which here would
//! undo an unfreeze or an allocation. And its get is unordered, whereas a lookup's recheck must
//! come after its get.
//!
//! # The hand-off
//!
//! Whoever moves the word off zero leaves one reference in it for the putter. The putter learns of
//! the gift from its failed claim, and puts again. The getter takes references of its own besides:
//!
//! ```text
//! A                                   B
//! put: 1 -> 0
//!                                     try_get: 0 -> 1, which is A's
//!                                              1 -> 2, succeeds
//! claim fails
//! put: 2 -> 1, not the last
//! ```
//!
//! Only A drops A's reference. Hence the invariant: *a word leaves zero once for each time that it
//! gets there, by the claim or by one hand-off, and cannot return until that putter acts*. At most
//! one putter is between zero and claim, and the page is neither freed nor frozen under it.
//!
//! What a getter has yet to do depends on what it added to zero:
//!
//! - *A batch of `n`.* It holds `n - 1`, which keep the page live, so it just adds one more.
//! - *One.* It holds nothing, and the page may be freed or frozen before its next access. So it
//!   goes on with a compare-and-swap loop, which fails on a dead word.
//! - *Nothing*, because it looked first. That loop takes the word from zero to `n + 1`.
//!
//! Both sides are lock-free, not wait-free: each repeat is paid for by another thread's progress.
//!
//! # Why a get from zero must not fail
//!
//! To hand off and fail would be safe for the page, but not for the caller. `ksm_get_folio()` takes
//! a failed get to mean that the folio is frozen or on its way to being freed:
//!
//! ```text
//! A                       B                           C
//! put: 1 -> 0
//!                         try_get: 0 -> 1, fails
//!                                                     try_get: 1 -> 2, succeeds
//! claim fails
//! put: 2 -> 1             forgets a folio that lives
//! ```
//!
//! No interleaving in mainline gives that result. So zero is live to everybody: a get succeeds, the
//! count reads 1, and *the last put takes effect at its claim*. Until the count overflows, the
//! operations are linearizable to mainline's counter, with one exception: while a batch is being
//! put to zero or got from it, the count may read too low, though never 0.
//!
//! # Ordering
//!
//! The add, the subtract and the freeze are fully ordered, and the unfreeze is a release, as in
//! mainline. So is each compare-and-swap at which an operation takes effect:
//!
//! - One that takes references may land after a freeze and an unfreeze that the add came before,
//!   and the getter must see what the freezer wrote.
//! - The claim needs no ordering to see the holders' writes, as it reads the zero of its own
//!   subtract. But a thread that writes, issues `smp_mb()` and reads a count that is not 0 relies
//!   on the freer to see that write, and the freer's reads must not pass its claim.
//!
//! # Overflow
//!
//! A get that finds the overflow zone has added references that it should not keep. They are real,
//! so a plain subtract could be the last put, in a function whose callers cannot free. They go back
//! by compare-and-swap, unless they are all that is left. Then the get succeeds after all.
//!
//! # The zones' slack
//!
//! A getter that finds the overflow zone, or passes `RESET_AT`, adds once before it turns back.
//! With adds of at most [`MAX_BATCH`], it takes 2^17 getters stalled at that very point to cross
//! the slack above `BATCH_LIMIT` or `RESET_AT`. Larger batches look first. A plain `get` is not
//! checked, and draws on the same room in the overflow zone. The 2^28 values below `FROZEN` keep a
//! stray decrement of a dead page from reading as a count.
//!
//! # Rules for callers
//!
//! A word at zero means that a putter is about to claim it. So a dead page must rest at `FROZEN`,
//! never at zero, and must come back by a store, never by an increment. A plain decrement must not
//! be the last.

use super::{rarely, reset, Event, Order, Protocol, Word};

const OVERFLOW_ZONE: u32 = 0x8000_0000;
const BATCH_LIMIT: u32 = 0xA000_0000;
const FROZEN_ZONE: u32 = 0xC000_0000;
const FROZEN: u32 = 0xD000_0000;
const RESET_AT: u32 = 0xE000_0000;

/// The largest batch that is added without looking first.
pub(crate) const MAX_BATCH: u32 = 1 << 12;

pub(crate) struct Handoff;

/// Takes `n` references by compare-and-swap. The word is first taken to be `seen`.
#[inline(always)]
fn take(word: &impl Word, mut seen: u32, n: u32) -> bool {
    loop {
        // At zero, the putter's reference goes in too.
        let others = seen.max(1);
        if others >= OVERFLOW_ZONE || n > BATCH_LIMIT - others {
            return false;
        }
        match word.cmpxchg(seen, others + n, Order::Full) {
            Ok(()) => break,
            Err(found) => seen = found,
        }
        word.note(Event::CasRetry);
    }
    if seen == 0 {
        word.note(Event::Revival);
    }
    true
}

/// Drops `surplus` references unless they are the last. Returns whether it did.
#[inline(always)]
pub(super) fn give_back(word: &impl Word, mut seen: u32, surplus: u32) -> bool {
    while seen != surplus {
        // Relaxed: the caller has not touched the page.
        match word.cmpxchg(seen, seen.wrapping_sub(surplus), Order::Relaxed) {
            Ok(()) => return true,
            Err(found) => seen = found,
        }
        word.note(Event::CasRetry);
    }
    false
}

/// Finishes a get whose add of `n` found `old`, which is zero or in a zone.
#[inline(always)]
fn settle(word: &impl Word, old: u32, n: u32) -> bool {
    let new = old.wrapping_add(n);
    if old >= FROZEN_ZONE {
        reset(word, new, RESET_AT, FROZEN);
        return false;
    }
    if old >= OVERFLOW_ZONE {
        return !give_back(word, new, n);
    }
    // One of the references is the putter's now.
    word.note(Event::Revival);
    if n == 1 {
        return take(word, new, 1);
    }
    Handoff::get(word, 1);
    true
}

impl Protocol for Handoff {
    const FROZEN: u32 = FROZEN;
    const RESET_AT: Option<u32> = Some(RESET_AT);

    #[inline(always)]
    fn decode(word: u32) -> u32 {
        match word {
            0 => 1,
            FROZEN_ZONE.. => 0,
            _ => word,
        }
    }

    #[inline(always)]
    fn try_get(word: &impl Word, n: u32) -> bool {
        if n > MAX_BATCH {
            return take(word, word.load(Order::Relaxed), n);
        }
        let old = word.fetch_add(n, Order::Full);
        if (1..OVERFLOW_ZONE).contains(&old) {
            return true;
        }
        rarely();
        settle(word, old, n)
    }

    #[inline(always)]
    fn try_get_guarded(word: &impl Word, n: u32) -> bool {
        match word.load(Order::Acquire) {
            // The claim may be a moment away, and an add would then write to a dead page.
            0 => {
                rarely();
                take(word, 0, n)
            }
            seen => !Self::guards(seen) && Self::try_get(word, n),
        }
    }

    #[inline(always)]
    fn put(word: &impl Word, mut n: u32) -> bool {
        while word.sub_and_test(n) {
            rarely();
            if word.cmpxchg(0, FROZEN, Order::Full).is_ok() {
                return true;
            }
            word.note(Event::LostClaim);
            n = 1;
        }
        false
    }
}
