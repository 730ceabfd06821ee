// SPDX-License-Identifier: GPL-2.0

//! A wait queue under loom. It is a `lost_wakeup` if a thread sleeps with nobody left to wake it.

use crate::lkmm::Atomic;
use crate::protocol::{Order, Word};
use loom::sync::atomic::{fence, Ordering};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

#[derive(Default)]
struct Waiter {
    asleep: Cell<bool>,
    woken: Cell<bool>,
}

pub(crate) struct Queue {
    /// What `waitqueue_active()` reads. Changing it stands for taking the queue's lock.
    length: Atomic,
    waiters: RefCell<Vec<Rc<Waiter>>>,
    /// The actors that are neither asleep nor finished.
    running: Cell<usize>,
}

impl Queue {
    /// Each of the `actors` must call [`Self::finish`].
    pub(crate) fn new(actors: usize) -> Self {
        Self {
            length: Atomic::new(0),
            waiters: RefCell::default(),
            running: Cell::new(actors),
        }
    }

    pub(crate) fn finish(&self) {
        self.running.set(self.running.get() - 1);
    }

    pub(crate) fn is_active(&self) -> bool {
        self.length.load(Order::Relaxed) != 0
    }

    /// Wakes one sleeper. Like the kernel's wake-up, this skips waiters that are still running.
    pub(crate) fn wake_one(&self) {
        self.length.fetch_add(0, Order::Full);
        for waiter in self.waiters.borrow().iter() {
            waiter.woken.set(true);
            if waiter.asleep.replace(false) {
                return self.running.set(self.running.get() + 1);
            }
        }
    }

    pub(crate) fn sleep_unless(&self, ready: impl Fn() -> bool) {
        let me = Rc::<Waiter>::default();
        self.length.fetch_add(1, Order::Full);
        self.waiters.borrow_mut().push(me.clone());
        fence(Ordering::SeqCst);
        if !ready() && !me.woken.get() {
            me.asleep.set(true);
            self.finish();
            while me.asleep.get() {
                assert!(self.running.get() != 0, "lost_wakeup");
                loom::thread::yield_now();
            }
        }
        self.length.fetch_sub(1, Order::Full);
        let mut waiters = self.waiters.borrow_mut();
        waiters.retain(|waiter| !Rc::ptr_eq(waiter, &me));
    }
}
