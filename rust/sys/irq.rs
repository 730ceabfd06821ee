// SPDX-License-Identifier: GPL-2.0

//! Sections with interrupts off, and a lock that is small enough to put beside every page.

use crate::bindings;
use core::{cell::UnsafeCell, marker::PhantomData};
use kernel::{
    processor::cpu_relax,
    sync::atomic::{Acquire, Atomic, Relaxed, Release},
};

/// Proof that interrupts are off, so that its holder stays on one CPU.
pub(crate) struct IrqsOff(PhantomData<*mut ()>);

/// Runs `work` with interrupts off. `work` must not sleep.
#[inline(always)]
pub(crate) fn without_irqs<T>(work: impl FnOnce(&IrqsOff) -> T) -> T {
    // SAFETY: No preconditions.
    let flags = unsafe { bindings::storm_irq_save() };
    let result = work(&IrqsOff(PhantomData));
    // SAFETY: `flags` are from the call above, on this CPU.
    unsafe { bindings::storm_irq_restore(flags) };
    result
}

impl IrqsOff {
    #[inline(always)]
    pub(crate) fn cpu(&self) -> u32 {
        // SAFETY: No preconditions.
        unsafe { bindings::storm_this_cpu() }
    }

    #[inline(always)]
    pub(crate) fn in_nmi(&self) -> bool {
        // SAFETY: No preconditions.
        unsafe { bindings::storm_in_nmi() }
    }
}

/// A spinlock that lockdep does not track, and that spins even on `PREEMPT_RT`.
///
/// An NMI handler must not take a lock that its CPU may already hold.
///
/// # Invariants
///
/// Only the caller that changed `held` from 0 to 1 has access to `value`, until it stores 0.
#[derive(Default)]
pub(crate) struct TinyLock<T> {
    held: Word,
    value: UnsafeCell<T>,
}

/// An atomic that starts at zero, so that a structure that contains it can derive `Default`.
pub(crate) struct Word(Atomic<u32>);

impl Default for Word {
    fn default() -> Self {
        Self(Atomic::new(0))
    }
}

impl Word {
    #[inline(always)]
    pub(crate) fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn set(&self, value: u32) {
        self.0.store(value, Relaxed);
    }

    /// Adds one, and returns the old value. The update is not atomic, so only one CPU may call
    /// this.
    #[inline(always)]
    pub(crate) fn count(&self) -> u32 {
        let old = self.get();
        self.set(old.saturating_add(1));
        old
    }
}

// SAFETY: By the type invariants one thread at a time has access to the value.
unsafe impl<T: Send> Sync for TinyLock<T> {}

impl<T> TinyLock<T> {
    #[inline(always)]
    pub(crate) fn with<R>(&self, _: &IrqsOff, work: impl FnOnce(&mut T) -> R) -> R {
        while self.held.0.xchg(1, Acquire) != 0 {
            while self.held.get() != 0 {
                cpu_relax();
            }
        }
        // SAFETY: By the type invariants, since we changed `held` from 0 to 1.
        let result = work(unsafe { &mut *self.value.get() });
        self.held.0.store(0, Release);
        result
    }
}
