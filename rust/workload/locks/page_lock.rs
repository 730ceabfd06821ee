// SPDX-License-Identifier: GPL-2.0

//! `page_lock`: [`crate::protocol::page_lock`] on a flag of real folios, or `folio_lock()` on them.
//!
//! A folio's payload counts the sections that it has seen, twice each: it is odd during one.

use super::{bytes, go_idle, is_baseline, is_timed, linger, objects, sleep_unless, KEYS};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    plan::{Keys, Plan},
    protocol::{
        page_lock::{self, Bit},
        planted::page_lock::TamperedBit,
    },
    refcount::{Hooks, Quiet},
    sys::{
        barrier,
        counters::Counters,
        cpu,
        locks::{OwnerBit, WaitQueue},
    },
    workload::{
        boxed,
        pattern::{Cursor, PATTERN},
        pool::{per_group, Pool, TrackedFolio},
        Created, Needs, Row, Workload,
    },
};
use core::cell::Cell;
use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

pub(in crate::workload) const ROW: Row = Row {
    name: "page_lock",
    help: "a bit lock with waiters, or folio_lock(), on real folios",
    needs: Needs::Lock,
    keys: &[
        PATTERN,
        KEYS,
        Keys::settings(&["node"]).with_default("folios", per_group),
    ],
    create,
};

/// Contended sections between two looks at the clock, in a timed run.
const CONVOY: u32 = 16;

struct PageLock {
    pool: Pool,
    queues: KVVec<Pin<KBox<WaitQueue>>>,
    /// The number of critical sections of all threads, including the warm-up.
    sections: Atomic<u64>,
    /// Whether a waiter must have slept for the run to be conclusive. Only a checked run of the
    /// Rust lock needs that.
    must_sleep: bool,
}

fn create(plan: &Plan) -> Created {
    let queues = objects(plan, PAGE_SIZE as u64, WaitQueue::new)?;
    let pool = Pool::shared(plan)?;
    for tracked in &pool.all {
        tracked.cell.folio().payload(0).store(0, Relaxed);
    }
    boxed(PageLock {
        pool,
        queues,
        sections: Atomic::new(0),
        must_sleep: !is_baseline(plan) && plan.check,
    })
}

/// One thread's handle on one lock.
struct Lock<'a, H> {
    worker: &'a Worker<'a>,
    hooks: H,
    index: usize,
    bit: OwnerBit<'a>,
    queue: &'a WaitQueue,
}

impl<H: Hooks> Lock<'_, H> {
    #[inline(always)]
    fn paused<T>(&self, result: T) -> T {
        self.hooks.pause();
        result
    }
}

impl<H: Hooks> Bit for Lock<'_, H> {
    #[inline(always)]
    fn test(&self) -> bool {
        self.paused(self.bit.test())
    }

    #[inline(always)]
    fn test_and_set(&self) -> bool {
        self.paused(self.bit.test_and_set())
    }

    #[inline(always)]
    fn clear(&self) {
        self.bit.clear();
        self.hooks.pause();
    }

    #[inline(always)]
    fn barrier_before_atomic(&self) {
        barrier::before_atomic();
    }

    #[inline(always)]
    fn barrier_after_atomic(&self) {
        barrier::after_atomic();
    }

    #[inline(always)]
    fn has_waiters(&self) -> bool {
        self.paused(self.queue.is_active())
    }

    #[inline(always)]
    fn wake_one(&self) {
        self.hooks.counters().bump(Counter::Wakeups);
        self.queue.wake_one();
    }

    #[inline(always)]
    fn sleep_unless(&self, ready: impl Fn() -> bool) {
        // No planted bug leaves the bit set, so it is always worth another try.
        sleep_unless(self.worker, self.queue, self.index, &ready);
    }
}

#[inline(always)]
fn section(
    worker: &Worker<'_>,
    hooks: impl Hooks,
    tracked: &TrackedFolio,
    payload: &Atomic<u64>,
    check: bool,
) {
    let before = payload.load(Relaxed);
    hooks.pause();
    if check {
        payload.store(before | 1, Relaxed);
        linger(worker);
        let after = payload.load(Relaxed);
        if before & 1 != 0 || after != before | 1 {
            let finding = Finding::new(Kind::BrokenExclusion, "two threads held the lock at once");
            tracked.report(worker, finding);
        }
    }
    payload.store((before & !1).wrapping_add(2), Relaxed);
}

/// The next unlock makes up for a lost wake-up, and hides it. So often wait for the queue to drain.
fn stand_back(worker: &Worker<'_>, queue: &WaitQueue) {
    if queue.is_active() && worker.rng().one_in(2) {
        while queue.is_active() && !worker.is_over() {
            cpu::yield_now();
        }
    }
}

impl PageLock {
    #[inline(never)]
    fn run<H: Hooks>(&self, worker: &Worker<'_>, hooks: H) {
        let check = H::PAUSES && worker.plan().check;
        let baseline = is_baseline(worker.plan());
        let mut cursor = Cursor::new(worker, self.queues.len());
        let mut sections = 0;
        worker.drive(|n| {
            let (mut done, contentions) = (0, Cell::new(0));
            while done < u64::from(n) {
                // In a convoy all batches end together, and later than the watchdog allows.
                if contentions.get() == CONVOY || (contentions.get() != 0 && worker.has_ended()) {
                    contentions.set(0);
                    if worker.is_over() {
                        break;
                    }
                }
                done += 1;
                let index = cursor.advance();
                let tracked = &self.pool.all[index];
                let folio = tracked.cell.folio();
                let payload = folio.payload(0);
                let inside = |contended| {
                    if contended {
                        contentions.set(if H::PAUSES {
                            CONVOY
                        } else {
                            contentions.get() + 1
                        });
                        worker.counters().bump(Counter::Contended);
                    }
                    section(worker, hooks, tracked, payload, check);
                };
                if baseline {
                    folio.locked(inside);
                    continue;
                }
                let lock = Lock {
                    worker,
                    hooks,
                    index,
                    bit: OwnerBit(folio),
                    queue: &self.queues[index],
                };
                if check {
                    worker.hold(Some(index));
                }
                let bit = TamperedBit::new(&lock, hooks.bug());
                inside(page_lock::lock(&bit));
                page_lock::unlock(&bit);
                if check {
                    go_idle(worker);
                    stand_back(worker, lock.queue);
                }
            }
            sections += done;
            worker.counters().add(Counter::Ops, done);
        });
        self.sections.add(sections, Relaxed);
    }
}

impl Workload for PageLock {
    fn work(&self, worker: &Worker<'_>) {
        match is_timed(worker.plan()) {
            true => self.run(worker, Quiet(worker.counters())),
            false => self.run(worker, worker),
        }
    }

    fn settle(&self, controller: &Worker<'_>) {
        let mut counted = 0;
        for tracked in &self.pool.all {
            let folio = tracked.cell.folio();
            counted += folio.payload(0).load(Relaxed) / 2;
            if OwnerBit(folio).test() {
                tracked.report(
                    controller,
                    Finding::new(
                        Kind::Leak,
                        "the lock bit is still set at the end of the run",
                    ),
                );
            }
        }
        let sections = self.sections.load(Relaxed);
        if counted != sections {
            let finding = Finding::new(Kind::BrokenExclusion, "an update under the lock was lost");
            controller.report(finding.expected(sections, counted));
        }
    }

    fn missing_race(&self, totals: &Counters) -> Option<&'static str> {
        if !totals.any(Counter::Contended) {
            return Some("no thread found the lock taken");
        }
        (self.must_sleep && !totals.any(Counter::Sleeps)).then_some("no waiter had to sleep")
    }

    fn memory_bytes(&self) -> u64 {
        self.pool.memory_bytes() + self.queues.len() as u64 * bytes::<WaitQueue>()
    }
}
