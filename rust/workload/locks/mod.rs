// SPDX-License-Identifier: GPL-2.0

//! The workloads on sleeping locks, and the sleep that notices a lost wake-up.

pub(super) mod page_lock;
pub(super) mod vma_lock;

use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    plan::{choices, keys, refuse, Keys, Plan, Refusal},
    protocol::planted::Bug,
    refcount::Hooks,
    sys::{
        barrier,
        counters::Counters,
        cpu::{self, NSEC_PER_USEC},
        locks::{WaitQueue, Waiter},
    },
};
use kernel::{prelude::*, processor::cpu_relax};

choices! {
    Lock {
        Rust "rust",
        Kernel "kernel",
    }
}

keys! {
    struct Own {
        lock: Lock = Lock::Rust, Choice(Lock::NAMES),
            "the lock to test: the module's, or the kernel's rw_semaphore or folio_lock()";
    }
}

const KEYS: Keys = Own::KEYS.and_settings(&["folios"]);

/// How often the first waiter looks whether it has been forgotten, and how often the others do.
const FIRST_NAP_MS: u32 = 10;
const NAP_MS: u32 = 200;

/// One checked holder in this many stays long enough for a waiter to fall asleep.
const LINGER_EVERY: u32 = 128;
const LINGER_NS: u64 = 5 * NSEC_PER_USEC;

/// At one pause point in this many, a checked thread gives up its CPU for up to so many turns. To
/// lose a wake-up or an owner, one thread must stall while another takes several steps.
const STALL_EVERY: u32 = 64;
const LONGEST_STALL: u32 = 32;

impl Hooks for &Worker<'_> {
    const PAUSES: bool = true;

    fn pause(&self) {
        Worker::pause(self);
        if self.plan().check && self.rng().one_in(STALL_EVERY) {
            let turns = 1 << self.rng().below(LONGEST_STALL.ilog2() + 1);
            (0..turns)
                .take_while(|_| !self.has_ended())
                .for_each(|_| cpu::yield_now());
        }
    }

    fn bug(&self) -> Option<Bug> {
        self.plan().bug
    }

    fn counters(&self) -> &Counters {
        Worker::counters(self)
    }
}

/// Whether the lock under test is the kernel's.
fn is_baseline(plan: &Plan) -> bool {
    Own::of(&plan.params).lock == Lock::Kernel
}

/// Whether the run can do without checks, pause points and bugs.
fn is_timed(plan: &Plan) -> bool {
    !plan.check && !plan.is_probed()
}

/// Makes an object for each of `folios`, which needs `extra` bytes besides.
fn objects<T, I: PinInit<T>>(
    plan: &Plan,
    extra: u64,
    make: impl Fn() -> I,
) -> Result<KVVec<Pin<KBox<T>>>, Refusal> {
    if let (true, Some(bug)) = (is_baseline(plan), plan.bug) {
        refuse!("'{}': cannot be planted in lock=kernel", bug.name());
    }
    let count = plan.folios;
    super::pattern::check(plan, count)?;
    plan.afford(count as u64 * (bytes::<T>() + extra))?;
    let mut objects = KVVec::with_capacity(count, GFP_KERNEL)?;
    for _ in 0..count {
        objects.push(KBox::pin_init(make(), GFP_KERNEL)?, GFP_KERNEL)?;
        cpu::cond_resched();
    }
    Ok(objects)
}

/// What one of [`objects`] takes.
fn bytes<T>() -> u64 {
    (size_of::<T>().next_power_of_two() + size_of::<usize>()) as u64
}

/// What a checked holder does with the lock.
fn linger(worker: &Worker<'_>) {
    worker.pause();
    if worker.rng().one_in(LINGER_EVERY) {
        let until = cpu::now_ns() + LINGER_NS;
        cpu::yield_now();
        while cpu::now_ns() < until {
            cpu_relax();
        }
    }
}

/// Says that this thread owes nobody a wake-up, until it next calls [`Worker::hold`].
fn go_idle(worker: &Worker<'_>) {
    // Pairs with the barriers in `is_forgotten`.
    barrier::full();
    worker.hold(None);
}

/// Whether a sleeper could go on, and yet nobody has woken it or is going to.
///
/// This is not a timeout, so a slow machine cannot make it true. A checked thread is recorded as
/// holding `lock` for as long as it may owe a wake-up. The first `idle()` rules out an earlier
/// waiter that has been woken and has not yet taken or lost the lock. The second rules out a holder
/// that has made `ready` true and has not finished its unlock.
fn is_forgotten(
    worker: &Worker<'_>,
    waiter: &Waiter<'_>,
    lock: usize,
    ready: &dyn Fn() -> bool,
) -> bool {
    let idle = || {
        barrier::full();
        let idle = !worker.is_held(lock);
        barrier::full();
        idle
    };
    waiter.is_first() && idle() && ready() && idle() && !waiter.is_woken()
}

/// Joins `queue` and sleeps, unless `ready`. May return early.
///
/// A lost wake-up is reported, and ends the run and the sleep. Returns false if there is no point
/// in waiting again, as the run is over and a planted bug may have ruined the lock.
#[inline(never)]
fn sleep_unless(
    worker: &Worker<'_>,
    queue: &WaitQueue,
    lock: usize,
    ready: &dyn Fn() -> bool,
) -> bool {
    let check = worker.plan().check;
    let hopeless = || worker.plan().bug.is_some() && worker.is_over();
    queue.join(|waiter| {
        // Pairs with the barrier between a holder's release and its look at the queue.
        barrier::full();
        if ready() {
            return true;
        }
        worker.counters().bump(Counter::Sleeps);
        if !check {
            return waiter.nap(NAP_MS) || !hopeless();
        }
        go_idle(worker);
        let worth_waiting = loop {
            let first = waiter.is_first();
            if waiter.nap(if first { FIRST_NAP_MS } else { NAP_MS }) {
                break true;
            }
            if is_forgotten(worker, waiter, lock, ready) {
                let detail = "a waiter kept sleeping with the lock free and nobody to wake it";
                worker.report(Finding::new(Kind::LostWakeup, detail).on(lock, 0));
                worker.end();
                break true;
            }
            if hopeless() && !(waiter.is_first() && ready()) {
                break false;
            }
        };
        worker.hold(Some(lock));
        worth_waiting
    })
}
