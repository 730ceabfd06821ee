// SPDX-License-Identifier: GPL-2.0

//! Runs protocol code one atomic access at a time, without threads.
//!
//! Each step runs the operation again from its start. The accesses that it has made get their
//! recorded answers, the next one is real, and any further one is answered so that loops end.

use crate::protocol::{Order, Word};
use std::cell::{Cell, RefCell};

/// An operation in progress.
#[derive(Default)]
pub(crate) struct Stepper {
    /// The word as each access so far found it.
    found: RefCell<Vec<u32>>,
    word: Cell<u32>,
    next: Cell<usize>,
    real: Cell<usize>,
}

impl Stepper {
    /// Lets `operation` make one more access to `word`. Returns its result if that was its last.
    pub(crate) fn step<R>(&self, word: &mut u32, operation: impl Fn(&Self) -> R) -> Option<R> {
        self.word.set(*word);
        self.next.set(0);
        self.real.set(self.accesses());
        let result = operation(self);
        *word = self.word.get();
        (self.next.get() == self.accesses()).then_some(result)
    }

    pub(crate) fn accesses(&self) -> usize {
        self.found.borrow().len()
    }

    /// Returns the word as the access finds it, or `None` beyond this step.
    fn access(&self, change: impl Fn(u32) -> u32) -> Option<u32> {
        let index = self.next.replace(self.next.get() + 1);
        let mut found = self.found.borrow_mut();
        if index == self.real.get() {
            found.push(self.word.replace(change(self.word.get())));
        }
        found.get(index).copied()
    }
}

impl Word for Stepper {
    fn load(&self, _: Order) -> u32 {
        self.access(|word| word).unwrap_or(0)
    }

    fn store(&self, value: u32, _: Order) {
        self.access(|_| value);
    }

    fn fetch_add(&self, n: u32, _: Order) -> u32 {
        self.access(|word| word.wrapping_add(n)).unwrap_or(0)
    }

    fn fetch_sub(&self, n: u32, _: Order) -> u32 {
        self.access(|word| word.wrapping_sub(n)).unwrap_or(0)
    }

    fn cmpxchg(&self, old: u32, new: u32, _: Order) -> Result<(), u32> {
        match self.access(|word| if word == old { new } else { word }) {
            Some(found) if found != old => Err(found),
            _ => Ok(()),
        }
    }
}

/// Runs `operation` to its end.
pub(crate) fn alone<R>(word: &mut u32, operation: impl Fn(&Stepper) -> R) -> R {
    let stepper = Stepper::default();
    loop {
        if let Some(result) = stepper.step(word, &operation) {
            return result;
        }
    }
}
