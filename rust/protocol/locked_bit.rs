// SPDX-License-Identifier: GPL-2.0

//! The locked bit of Gladyshev and Gorbunov ("mm: implement page refcount locking via dedicated
//! bit", v1, February 2026): bit 31 marks a dead page, so a get can add first and look afterwards.
//!
//! This port is faithful, defects included; `Documentation/protocols.rst` lists them. Do not fix
//! them here: [`super::handoff`] is the fixed protocol. `rust/helpers/locked_bit.c` is the C port,
//! and must make the same accesses in the same sequence.

use super::{rarely, reset, Event, Order, Protocol, Word};

const LOCKED: u32 = 1 << 31;
const RESET_AT: u32 = 0xC000_0000;

pub(crate) struct LockedBit;

impl Protocol for LockedBit {
    const FROZEN: u32 = LOCKED;
    const RESET_AT: Option<u32> = Some(RESET_AT);

    #[inline(always)]
    fn decode(word: u32) -> u32 {
        if word & LOCKED == 0 {
            word
        } else {
            0
        }
    }

    /// Zero is not dead until it is claimed, so the guard lets it through.
    #[inline(always)]
    fn guards(word: u32) -> bool {
        word & LOCKED != 0
    }

    #[inline(always)]
    fn try_get(word: &impl Word, n: u32) -> bool {
        let new = word.fetch_add(n, Order::Full).wrapping_add(n);
        if new & LOCKED != 0 {
            rarely();
            reset(word, new, RESET_AT, LOCKED);
            return false;
        }
        if new == n {
            rarely();
            word.note(Event::Revival);
        }
        true
    }

    #[inline(always)]
    fn put(word: &impl Word, n: u32) -> bool {
        if !word.sub_and_test(n) {
            return false;
        }
        rarely();
        let claimed = word.cmpxchg(0, LOCKED, Order::Relaxed).is_ok();
        if !claimed {
            word.note(Event::LostClaim);
        }
        claimed
    }
}
