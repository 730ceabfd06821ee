// SPDX-License-Identifier: GPL-2.0

//! The folios of a storm.

mod balance;
mod books;
pub(crate) mod put;
mod tracked;

pub(super) use tracked::{write_payload, TrackedFolio, LOCKED, REMOVED, SLOT};

use crate::{
    checker::books::Incarnation,
    engine::{Rng, Worker},
    plan::{refuse, Plan, Refusal},
    refcount::{Class, GetPut},
    sys::{
        cpu,
        folio::{Folio, FolioCell},
    },
};
use books::Books;
use kernel::{page::PAGE_SIZE, prelude::*, sync::atomic::Atomic};

/// Keeps the array of tracked folios within what `kvmalloc()` gives without a warning.
const MAX_FOLIOS: usize = 1 << 24;

/// With more threads than this for each folio, some thread always holds a reference, so the folio
/// is never frozen or freed.
const THREADS_PER_FOLIO: u64 = 4;

/// One for each group of threads that can share a folio.
pub(super) fn per_group(threads: u64) -> u64 {
    threads.div_ceil(THREADS_PER_FOLIO)
}

pub(super) struct Pool {
    pub(super) all: KVVec<TrackedFolio>,
    /// Whether the protocol is the kernel's, so that a free goes to the page allocator and not to
    /// the pool.
    native: bool,
    /// Whether the pool is `native`, and the workload allocates freed folios again.
    pub(super) refills: bool,
    /// Whether the pool is `native`, and no count can overflow and so trip the assertions in mm's
    /// own functions.
    asserts: bool,
    bytes: u64,
}

impl Pool {
    pub(super) fn shared(plan: &Plan) -> Result<Self, Refusal> {
        Self::new(plan, plan.folios)
    }

    /// Folios for [`Self::own`].
    pub(super) fn private(plan: &Plan) -> Result<Self, Refusal> {
        let mut pool = Self::new(plan, plan.folios * plan.threads)?;
        if plan.folios == 1 {
            pool.spread(plan)?;
        }
        Ok(pool)
    }

    /// Swaps folios until no two have `struct page`s in one pair of cache lines, where private
    /// counts would contend like a shared one.
    fn spread(&mut self, plan: &Plan) -> Result {
        const APART: usize = 4;

        // Kept until the end, or the allocator would offer them again.
        let mut rejected = KVVec::new();
        for index in 1..self.all.len() {
            let (earlier, later) = self.all.split_at_mut(index);
            let (tracked, pfn) = (&mut later[0], |tracked: &TrackedFolio| {
                tracked.cell.folio().pfn()
            });
            while earlier
                .iter()
                .any(|other| pfn(other).abs_diff(pfn(tracked)) < APART)
            {
                let other = FolioCell::on_node(plan.order, plan.numa_node)?;
                let near = core::mem::replace(&mut tracked.cell, other);
                rejected.push(near, GFP_KERNEL)?;
            }
            write_payload(
                tracked.cell.folio(),
                tracked.books.entry().life(),
                tracked.books.payload(),
            );
            cpu::cond_resched();
        }
        Ok(())
    }

    pub(super) fn new(plan: &Plan, count: usize) -> Result<Self, Refusal> {
        let order = plan.order;
        let bytes = count as u64 * ((PAGE_SIZE << order) + size_of::<TrackedFolio>()) as u64;
        plan.afford(bytes)?;
        if count > MAX_FOLIOS {
            refuse!("'folios': all threads together may have at most {MAX_FOLIOS}");
        }

        let rng = Rng::new(plan.seed, u64::MAX);
        let mut all = KVVec::with_capacity(count, GFP_KERNEL)?;
        for index in 0..count {
            if current!().signal_pending() {
                return Err(EINTR.into());
            }
            let (cell, life, payload) = (
                FolioCell::on_node(order, plan.numa_node)?,
                Incarnation::first(order),
                rng.next(),
            );
            write_payload(cell.folio(), life, payload);
            let tracked = TrackedFolio {
                index,
                cell,
                link: Atomic::new(0),
                slot: Atomic::new(0),
                met: Atomic::new(0),
                books: Books::new(life, payload),
            };
            all.push(tracked, GFP_KERNEL)?;
            cpu::cond_resched();
        }
        let native = plan.protocol.class() == Class::Kernel;
        Ok(Self {
            all,
            native,
            asserts: native && !plan.can_overflow(),
            refills: false,
            bytes,
        })
    }

    /// For a workload that frees and reuses.
    pub(super) fn recycled(mut self) -> Self {
        self.refills = self.native;
        self
    }

    /// The allocator makes a page gettable before its new owner has written to it, so the get
    /// orders nothing. Pairs with the releases in `FolioCell::refill` and in linking the folio.
    #[inline(always)]
    pub(super) fn see_refill(&self) {
        if self.refills {
            cpu::read_barrier();
        }
    }

    /// Whether `folio`, to which the caller holds a reference or held the last, is `tracked`'s.
    ///
    /// A cell learns late that the kernel has freed its folio, which may have a new owner by then.
    #[inline(always)]
    pub(super) fn owns(&self, tracked: &TrackedFolio, folio: Folio<'_>) -> bool {
        tracked.cell.owns(folio) && (!self.refills || tracked.cell.has_marked(folio))
    }

    /// The tracked folios that are `worker`'s alone.
    pub(super) fn own(&self, worker: &Worker<'_>) -> &[TrackedFolio] {
        let each = worker.plan().folios;
        &self.all[worker.id * each..][..each]
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.bytes
    }

    /// Gives every folio its slot's references.
    pub(super) fn adopt(&self, controller: &Worker<'_>) {
        let start = controller.plan().start;
        controller.probed(|refcount| {
            for tracked in &self.all {
                refcount.adopt(tracked.cell.folio(), start);
            }
        });
    }
}
