// SPDX-License-Identifier: GPL-2.0

//! Mainline's protocol: zero is dead, and a get is a compare-and-swap loop that never leaves zero.

use super::{add_while, Order, Protocol, Word};

pub(crate) struct Cas;

impl Protocol for Cas {
    const FROZEN: u32 = 0;
    const RESET_AT: Option<u32> = None;

    #[inline(always)]
    fn decode(word: u32) -> u32 {
        word
    }

    #[inline(always)]
    fn try_get(word: &impl Word, n: u32) -> bool {
        add_while(word, word.load(Order::Relaxed), n, |seen| seen != 0)
    }

    #[inline(always)]
    fn put(word: &impl Word, n: u32) -> bool {
        word.sub_and_test(n)
    }
}
