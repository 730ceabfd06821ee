// SPDX-License-Identifier: GPL-2.0

//! The values of the counters, in the kernel's atomics.

use crate::checker::Counter;
use kernel::sync::atomic::{Atomic, Relaxed};

/// Counters with one writer, who pays for no locked instruction. Anyone may read them.
pub(crate) struct Counters([Atomic<u64>; Counter::ALL.len()]);

impl Counters {
    pub(crate) const fn new() -> Self {
        Self([const { Atomic::new(0) }; Counter::ALL.len()])
    }

    #[inline(always)]
    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }

    /// Returns whether the counter is not 0.
    pub(crate) fn any(&self, counter: Counter) -> bool {
        self.get(counter) != 0
    }

    #[inline(always)]
    pub(crate) fn add(&self, counter: Counter, n: u64) {
        self.0[counter as usize].store(self.get(counter).wrapping_add(n), Relaxed);
    }

    #[inline(always)]
    pub(crate) fn bump(&self, counter: Counter) {
        self.add(counter, 1);
    }

    pub(crate) fn absorb(&self, other: &Self) {
        for &counter in Counter::ALL {
            self.add(counter, other.get(counter));
        }
    }

    /// Returns a copy in which every counter below `times` is 0.
    pub(crate) fn at_least(&self, times: u64) -> Self {
        let often = |count: &u64| *count >= times;
        let count = |index: usize| Some(self.0[index].load(Relaxed)).filter(often);
        Self(core::array::from_fn(|index| {
            Atomic::new(count(index).unwrap_or(0))
        }))
    }

    pub(crate) fn clear(&self) {
        self.0.iter().for_each(|count| count.store(0, Relaxed));
    }
}
