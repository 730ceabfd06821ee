// SPDX-License-Identifier: GPL-2.0

//! `vma_lock`: [`crate::protocol::vma_lock`], or the `rw_semaphore` that it replaced.
//!
//! The threads are one process, the *resident* owner. Its writer sometimes unmaps an object, which
//! a short-lived owner then maps, unmaps and frees, before the resident maps it again. Readers try
//! the object throughout, and so stand for lookups that stalled with a stale pointer.

mod reader;
mod view;
mod writer;

use super::{bytes, go_idle, is_baseline, is_timed, objects, KEYS};
use crate::{
    checker::{Counter, Finding},
    engine::Worker,
    plan::Plan,
    protocol::vma_lock::UNLOCKED,
    refcount::{Hooks, Quiet},
    sys::{
        counters::Counters,
        locks::{LockdepMap, RwSemaphore, WaitQueue},
    },
    workload::{
        boxed,
        pattern::{Cursor, PATTERN, WRITE_EVERY},
        Created, Needs, Row, Workload,
    },
};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed, Release},
        Mutex,
    },
};
use view::View;

pub(in crate::workload) const ROW: Row = Row {
    name: "vma_lock",
    help: "readers of the per-VMA lock or an rw_semaphore race with a writer that reuses VMAs",
    needs: Needs::Lock,
    keys: &[PATTERN, WRITE_EVERY, KEYS],
    create,
};

/// An owner's name is its place in the pool, plus a multiple of this that is new in each life.
const POOL: u32 = 4;
const RESIDENT: u32 = 0;
/// The name of a short-lived owner that has been freed, and of a detached semaphore's owner.
const NOBODY: u32 = u32::MAX - POOL + 1;

#[pin_data]
#[repr(align(64))]
struct Vma {
    refcnt: Atomic<u32>,
    seq: Atomic<u32>,
    owner: Atomic<u32>,
    #[pin]
    semaphore: RwSemaphore,
    #[pin]
    lockdep: LockdepMap,
    /// The books, and what the lock guards: odd while the writer has the object.
    version: Atomic<u32>,
}

/// An `mm_struct`. Freeing one only takes its name away.
#[pin_data]
#[repr(align(64))]
struct Owner {
    name: Atomic<u32>,
    users: Atomic<u32>,
    seq: Atomic<u32>,
    #[pin]
    writer: WaitQueue,
}

impl Owner {
    fn put(&self) {
        if self.users.fetch_sub(1, Full) == 1 {
            self.name.store(NOBODY, Release);
        }
    }
}

struct VmaLock {
    vmas: KVVec<Pin<KBox<Vma>>>,
    owners: [Pin<KBox<Owner>>; POOL as usize],
    /// The resident owner's mmap lock. The short-lived owners also run under it, and it guards the
    /// count of their lives.
    mmap_lock: Pin<KBox<Mutex<u32>>>,
    baseline: bool,
    /// Whether the writer must have slept for the run to be conclusive. Only a checked run of the
    /// Rust lock needs that.
    must_sleep: bool,
}

fn create(plan: &Plan) -> Created {
    let vma = || {
        pin_init!(Vma {
            refcnt: Atomic::new(1),
            seq: Atomic::new(UNLOCKED),
            owner: Atomic::new(RESIDENT),
            semaphore <- RwSemaphore::new(),
            lockdep <- LockdepMap::new(),
            version: Atomic::new(0),
        })
    };
    let owner = |name| {
        let owner = pin_init!(Owner {
            name: Atomic::new(name),
            users: Atomic::new(1),
            seq: Atomic::new(0),
            writer <- WaitQueue::new(),
        });
        KBox::pin_init(owner, GFP_KERNEL)
    };
    boxed(VmaLock {
        vmas: objects(plan, 0, vma)?,
        owners: [
            owner(RESIDENT)?,
            owner(NOBODY)?,
            owner(NOBODY)?,
            owner(NOBODY)?,
        ],
        mmap_lock: KBox::pin_init(new_mutex!(0), GFP_KERNEL)?,
        baseline: is_baseline(plan),
        must_sleep: !is_baseline(plan) && plan.check,
    })
}

impl VmaLock {
    #[inline(always)]
    fn owner(&self, name: u32) -> &Owner {
        &self.owners[(name % POOL) as usize]
    }

    /// Becomes the one writer, unless there is one already.
    #[inline(never)]
    fn change(&self, worker: &Worker<'_>, index: usize) {
        let Some(mut lives) = self.mmap_lock.try_lock() else {
            return;
        };
        // Each write may sleep, so a batch of them can outlast the run by far.
        if worker.is_over() {
            return;
        }
        let (all, hooks) = (self, worker);
        View { all, worker, hooks }.change((&*self.vmas[index], index), &mut lives);
        worker.hold(None);
    }

    #[inline(never)]
    fn run<H: Hooks>(&self, worker: &Worker<'_>, hooks: H) {
        let check = H::PAUSES && worker.plan().check;
        let all = self;
        let view = View { all, worker, hooks };
        let mut cursor = Cursor::new(worker, self.vmas.len());
        worker.drive(|n| {
            let mut reads = 0u64;
            for _ in 0..n {
                if let Some(victim) = cursor.victim() {
                    self.change(worker, victim);
                }
                let index = cursor.advance();
                let vma = (&*self.vmas[index], index);
                let section = || {
                    if check {
                        view.inspect(vma);
                    }
                };
                match view.read(vma, section) {
                    Ok(()) => reads = reads.wrapping_add(1),
                    Err(why) => view.refused(why),
                }
                if check {
                    go_idle(worker);
                }
            }
            worker.counters().add(Counter::Reads, reads);
            worker.counters().add(Counter::Ops, reads);
        });
    }
}

impl Workload for VmaLock {
    fn work(&self, worker: &Worker<'_>) {
        match is_timed(worker.plan()) {
            true => self.run(worker, Quiet(worker.counters())),
            false => self.run(worker, worker),
        }
    }

    fn settle(&self, controller: &Worker<'_>) {
        for (index, vma) in self.vmas.iter().enumerate() {
            let word = vma.refcnt.load(Relaxed);
            let given_up = vma.version.load(Relaxed) & 1 != 0;
            if let Some(finding) = Finding::imbalance(1, word).filter(|_| !given_up) {
                controller.report(finding.on(index, word));
            }
        }
    }

    fn missing_race(&self, totals: &Counters) -> Option<&'static str> {
        if !totals.any(Counter::Contended) {
            return Some("no reader contended with the writer");
        }
        (self.must_sleep && !totals.any(Counter::Sleeps)).then_some("the writer never had to sleep")
    }

    fn memory_bytes(&self) -> u64 {
        self.vmas.len() as u64 * bytes::<Vma>() + u64::from(POOL) * bytes::<Owner>()
    }
}
