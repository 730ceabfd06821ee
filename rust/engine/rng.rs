// SPDX-License-Identifier: GPL-2.0

//! A seeded random number generator. The kernel's `prandom` needs a call, which costs too much in a
//! hot loop.

use kernel::sync::atomic::{Atomic, Relaxed};

/// Steele, Lea and Flood's SplitMix64, for one user at a time.
pub(crate) struct Rng(Atomic<u64>);

impl Rng {
    /// Each `stream` of one `seed` is a sequence of its own.
    pub(crate) fn new(seed: u64, stream: u64) -> Self {
        Self(Atomic::new(
            Self(Atomic::new(seed)).next() ^ stream.rotate_right(20),
        ))
    }

    #[inline(always)]
    pub(crate) fn next(&self) -> u64 {
        let mut value = self.0.load(Relaxed).wrapping_add(0x9e37_79b9_7f4a_7c15);
        self.0.store(value, Relaxed);
        value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        value ^ (value >> 31)
    }

    /// A number below `bound`, or 0 if that is 0.
    #[inline(always)]
    pub(crate) fn below(&self, bound: u32) -> u32 {
        (((self.next() >> 32) * u64::from(bound)) >> 32) as u32
    }

    /// True once in `every` calls, or never if that is 0.
    #[inline(always)]
    pub(crate) fn one_in(&self, every: u32) -> bool {
        every != 0 && self.below(every) == 0
    }
}
