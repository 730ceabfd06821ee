// SPDX-License-Identifier: GPL-2.0

//! `handoff`: one add to get, one subtract to put, and a zero that cannot be stolen.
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
//! 0x00000000               released: exactly one putter is on its way to the claim
//! 0x00000001 - 0x7FFFFFFF  live: the number of references
//! 0x80000000 - 0xBFFFFFFF  overflow zone: still the number of references, but try_get refuses
//! 0xC0000000 - 0xFFFFFFFF  frozen zone: frozen or free, plus whatever failed gets have added
//!     0xD0000000           FROZEN, where a dead page rests
//!     0xE0000000           RESET_AT, from where a failed get goes back to FROZEN
//! ```
//!
//! # The hand-off
//!
//! If a get from zero succeeds, as in [`super::locked_bit`], the putter that reached zero no longer
//! keeps the page from being freed, and yet it is about to write to it:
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
//! Here a get from zero fails, and its increment becomes the putter's. The putter learns of the
//! gift from its failed claim, and puts again:
//!
//! ```text
//! A                                   B
//! put: 1 -> 0
//!                                     try_get: 0 -> 1, fails; the 1 is A's
//! claim fails
//! put: 1 -> 0
//! claim wins, free
//! ```
//!
//! Later getters may find that 1 and succeed, which is sound, as A holds a reference again. They
//! cannot bring the word back to zero, because only A drops A's reference. Hence the invariant: *a
//! word leaves zero once for each time that it gets there, by the claim or by one hand-off, and
//! cannot return until that putter acts*. At most one putter is between zero and claim, and the
//! page is neither freed nor frozen under it.
//!
//! The last put is lock-free, not wait-free: every repeat is paid for by a get that hit the window.
//!
//! # Ordering
//!
//! The add, the subtract and the freeze are fully ordered, and the unfreeze is a release, as in
//! mainline. The claim is relaxed. By the invariant, a claim that wins reads the zero that the same
//! thread's subtract wrote, and that subtract is already ordered after every other holder's put.
//!
//! # Giving references back
//!
//! Two kinds of get end up with references that they should not keep: a batch of `n` from zero,
//! which leaves 1 to the putter and has `n - 1` over, and a get that finds the overflow zone. The
//! page is live in both cases, so the surplus is real and keeps it live. A plain subtract could
//! therefore be the last put, in a function whose callers cannot free:
//!
//! ```text
//! A                                   B
//! put: 1 -> 0
//!                                     try_get(3): 0 -> 3; 1 is A's
//! claim fails
//! put: 3 -> 2, done
//!                                     subtract 2: 2 -> 0, and nobody claims
//! ```
//!
//! So the surplus goes back by compare-and-swap, unless it is all that is left. Then the getter is
//! the sole owner of a live page: it tops its references up to `n` and succeeds after all.
//!
//! # The zones' slack
//!
//! A getter that enters the overflow zone, or passes `RESET_AT`, adds once before it turns back.
//! With adds of at most [`MAX_BATCH`], it takes 2^17 getters stalled at that very point to cross
//! the slack above either. Larger batches use a compare-and-swap loop, which needs no slack. A
//! plain `get` is not checked, and draws on the same 2^30 references of room in the overflow zone.
//! The 2^28 values below `FROZEN` keep a stray decrement of a dead page from reading as a count.
//!
//! # What callers owe
//!
//! Zero promises a putter. A dead page must rest at `FROZEN`, never at zero, and must come back by
//! a store, never by an increment. A plain decrement must not be the last.
//!
//! A failed get does not prove the page dead: the next one may succeed on the handed-off reference.

use super::{add_while, rarely, reset, Event, Order, Protocol, Word};

const OVERFLOW_ZONE: u32 = 0x8000_0000;
const FROZEN_ZONE: u32 = 0xC000_0000;
const FROZEN: u32 = 0xD000_0000;
const RESET_AT: u32 = 0xE000_0000;

/// The largest batch that is added without looking first.
pub(crate) const MAX_BATCH: u32 = 1 << 12;

pub(crate) struct Handoff;

#[inline(always)]
fn is_live(word: u32) -> bool {
    (1..OVERFLOW_ZONE).contains(&word)
}

/// Drops `surplus` references unless they are the last. Returns whether it did.
#[inline(always)]
fn give_back(word: &impl Word, mut seen: u32, surplus: u32) -> bool {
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

/// Finishes a get whose add of `n` found `old`, which is not live.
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
    word.note(Event::Revival);
    if n == 1 || give_back(word, new, n - 1) {
        return false;
    }
    Handoff::get(word, 1);
    true
}

impl Protocol for Handoff {
    const FROZEN: u32 = FROZEN;
    const RESET_AT: Option<u32> = Some(RESET_AT);

    #[inline(always)]
    fn decode(word: u32) -> u32 {
        if word < FROZEN_ZONE {
            word
        } else {
            0
        }
    }

    #[inline(always)]
    fn try_get(word: &impl Word, n: u32) -> bool {
        if n > MAX_BATCH {
            let fits = |seen| is_live(seen) && n <= OVERFLOW_ZONE - seen;
            return add_while(word, word.load(Order::Relaxed), n, fits);
        }
        let old = word.fetch_add(n, Order::Full);
        if is_live(old) {
            return true;
        }
        rarely();
        settle(word, old, n)
    }

    #[inline(always)]
    fn put(word: &impl Word, mut n: u32) -> bool {
        while word.sub_and_test(n) {
            rarely();
            if word.cmpxchg(0, FROZEN, Order::Relaxed).is_ok() {
                return true;
            }
            word.note(Event::LostClaim);
            n = 1;
        }
        false
    }
}
