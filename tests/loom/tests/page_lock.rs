// SPDX-License-Identifier: GPL-2.0

//! The bit lock with waiters.

use crate::explore::{catches, explore, race, DATA_RACE};
use crate::lkmm::Plain;
use crate::protocol::page_lock::{lock, unlock, Bit};
use crate::protocol::planted::{page_lock::TamperedBit, Bug};
use crate::sleep::Queue;
use loom::sync::atomic::{fence, AtomicU32, Ordering::*};
use std::{cell::Cell, rc::Rc};

struct Page {
    flags: AtomicU32,
    queue: Queue,
    contents: Plain<usize>,
    held: Cell<bool>,
    bug: Option<Bug>,
}

impl Bit for Page {
    fn test(&self) -> bool {
        self.flags.load(Relaxed) != 0
    }

    fn test_and_set(&self) -> bool {
        self.flags.fetch_or(1, Acquire) != 0
    }

    fn clear(&self) {
        self.flags.fetch_and(0, Relaxed);
        self.held.set(false);
    }

    /// The lock needs only release ordering here, and a `SeqCst` fence would hide data races.
    fn barrier_before_atomic(&self) {
        fence(Release);
    }

    fn barrier_after_atomic(&self) {
        fence(SeqCst);
    }

    fn has_waiters(&self) -> bool {
        self.queue.is_active()
    }

    fn wake_one(&self) {
        self.queue.wake_one();
    }

    fn sleep_unless(&self, ready: impl Fn() -> bool) {
        self.queue.sleep_unless(ready);
    }
}

fn locker(page: &Page) {
    let bit = TamperedBit::new(page, page.bug);
    lock(&bit);
    assert!(!page.held.replace(true), "broken_exclusion");
    page.contents.set(page.contents.get() + 1);
    // This access lets loom switch threads inside the critical section.
    assert!(page.test(), "broken_exclusion");
    unlock(&bit);
    page.queue.finish();
}

fn lockers(count: usize, preemptions: Option<usize>, bug: Option<Bug>) -> Result<(), String> {
    explore(preemptions, move || {
        let page = Rc::new(Page {
            flags: AtomicU32::new(0),
            queue: Queue::new(count),
            contents: Plain::new(0),
            held: Cell::new(false),
            bug,
        });
        race(&page, &vec![locker as fn(&Page); count]);
        assert_eq!(page.contents.get(), count);
    })
}

#[test]
fn two_lockers() {
    lockers(2, None, None).unwrap();
}

#[test]
fn three_lockers() {
    lockers(3, Some(2), None).unwrap();
}

#[test]
fn planted_in_page_lock() {
    for (bug, kind) in [
        (Bug::SplitTrylock, "broken_exclusion"),
        (Bug::EarlyLook, "lost_wakeup"),
        (Bug::NoBarrierBefore, DATA_RACE),
        (Bug::NoBarrierAfter, "lost_wakeup"),
    ] {
        catches(bug, kind, || lockers(2, None, Some(bug)));
    }
}
