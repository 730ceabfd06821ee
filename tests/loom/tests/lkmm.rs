// SPDX-License-Identifier: GPL-2.0

//! The kernel's primitives in loom's terms. `Documentation/models.rst` says what that misses.

use crate::protocol::{Order, Word};
use loom::sync::atomic::{AtomicU32, Ordering};

/// An `atomic_t`.
///
/// [`Order::Full`] is only `AcqRel`, which is weaker. A design that needs a store ordered before a
/// later load of another word must add `fence(SeqCst)`. That is not done here for all, because
/// loom's fence also synchronises with every earlier one, and so hides data races.
pub(crate) struct Atomic(AtomicU32);

impl Atomic {
    pub(crate) fn new(value: u32) -> Self {
        Self(AtomicU32::new(value))
    }
}

fn ordering(order: Order) -> Ordering {
    match order {
        Order::Relaxed => Ordering::Relaxed,
        Order::Acquire => Ordering::Acquire,
        Order::Release => Ordering::Release,
        Order::Full => Ordering::AcqRel,
    }
}

impl Word for Atomic {
    fn load(&self, order: Order) -> u32 {
        self.0.load(ordering(order))
    }

    /// A swap, because loom can place a store between the two halves of a racing add.
    fn store(&self, value: u32, order: Order) {
        self.0.swap(value, ordering(order));
    }

    fn fetch_add(&self, n: u32, order: Order) -> u32 {
        self.0.fetch_add(n, ordering(order))
    }

    fn fetch_sub(&self, n: u32, order: Order) -> u32 {
        self.0.fetch_sub(n, ordering(order))
    }

    fn cmpxchg(&self, old: u32, new: u32, order: Order) -> Result<(), u32> {
        self.0
            .compare_exchange(old, new, ordering(order), Ordering::Relaxed)
            .map(drop)
    }
}

impl Word for &Atomic {
    fn load(&self, order: Order) -> u32 {
        (**self).load(order)
    }

    fn store(&self, value: u32, order: Order) {
        (**self).store(value, order);
    }

    fn fetch_add(&self, n: u32, order: Order) -> u32 {
        (**self).fetch_add(n, order)
    }

    fn fetch_sub(&self, n: u32, order: Order) -> u32 {
        (**self).fetch_sub(n, order)
    }

    fn cmpxchg(&self, old: u32, new: u32, order: Order) -> Result<(), u32> {
        (**self).cmpxchg(old, new, order)
    }
}

/// Memory accessed without `READ_ONCE()` or `WRITE_ONCE()`. loom fails on a data race.
pub(crate) type Plain<T> = loom::cell::Cell<T>;
