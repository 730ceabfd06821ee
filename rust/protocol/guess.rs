// SPDX-License-Identifier: GPL-2.0

//! [`Cas`] without the first read: the loop starts from a guess that the count is 1.
//!
//! A right guess fetches the cache line once, for writing. A wrong one costs a locked instruction.

use super::{add_while, cas::Cas, Protocol, Word};

pub(crate) struct Guess;

impl Protocol for Guess {
    const FROZEN: u32 = Cas::FROZEN;
    const RESET_AT: Option<u32> = None;

    #[inline(always)]
    fn decode(word: u32) -> u32 {
        Cas::decode(word)
    }

    #[inline(always)]
    fn try_get(word: &impl Word, n: u32) -> bool {
        add_while(word, 1, n, |seen| seen != 0)
    }

    #[inline(always)]
    fn put(word: &impl Word, n: u32) -> bool {
        Cas::put(word, n)
    }
}
