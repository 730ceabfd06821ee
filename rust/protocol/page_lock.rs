// SPDX-License-Identifier: GPL-2.0

//! The page lock as Linux 2.4 had it: a bit, and a queue of waiters in another word.
//!
//! An atomic bit operation is no barrier, and the unlock needs two (Arcangeli, 2000). Without the
//! one before the clear, the critical section leaks out. Without the one after it, the look at the
//! queue can come first:
//!
//! ```text
//! holder                              waiter
//! the queue is empty
//!                                     join the queue
//!                                     the bit is set, so sleep
//! clear the bit, and wake nobody
//! ```
//!
//! Today's `folio_unlock()` needs neither: its waiters' bit shares a word with the lock, and one
//! release changes the one and reads the other.

/// One lock's bit and queue. Nothing orders anything unless it says so.
pub(crate) trait Bit {
    fn test(&self) -> bool;
    /// Sets the bit and returns its old value. This is an acquire if the bit was clear.
    fn test_and_set(&self) -> bool;
    fn clear(&self);
    /// Each of these two, together with the clear, makes a full barrier.
    fn barrier_before_atomic(&self);
    fn barrier_after_atomic(&self);

    fn has_waiters(&self) -> bool;
    fn wake_one(&self);
    /// Joins the queue, and after a full barrier sleeps unless `ready`. May return early.
    fn sleep_unless(&self, ready: impl Fn() -> bool);
}

#[inline(always)]
pub(crate) fn trylock(bit: &impl Bit) -> bool {
    !bit.test_and_set()
}

/// Returns whether it had to try more than once.
#[inline(always)]
pub(crate) fn lock(bit: &impl Bit) -> bool {
    let mut contended = false;
    // A waiter that is woken and loses the race leaves the next wake-up to the winner's unlock.
    while !trylock(bit) {
        contended = true;
        bit.sleep_unless(|| !bit.test());
    }
    contended
}

#[inline(always)]
pub(crate) fn unlock(bit: &impl Bit) {
    bit.barrier_before_atomic();
    bit.clear();
    // Pairs with the barrier in `sleep_unless`.
    bit.barrier_after_atomic();
    if bit.has_waiters() {
        bit.wake_one();
    }
}
