// SPDX-License-Identifier: GPL-2.0

//! Which pages the storm owns.
//!
//! The allocator may hand out any page, so each one's entry is the mark in its `struct page`. The
//! allocator wipes that when it has the page back.

use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    sys::{
        self,
        allocator::Allocation,
        cpu::{self, NSEC_PER_MSEC},
        page::{self, Page},
    },
};
use kernel::sync::atomic::{Atomic, Relaxed};

/// One allocation of a page, as its mark: the run's tag, a number, and whether it is released.
#[derive(Clone, Copy)]
pub(super) struct Life(usize);

impl Life {
    const RELEASED: usize = 1 << 8;
    const NUMBER_SHIFT: u32 = 9;
    const TAG_SHIFT: u32 = 40;

    /// Whether its owner has begun to drop its last reference.
    pub(super) fn is_released(self) -> bool {
        self.0 & Self::RELEASED != 0
    }

    pub(super) fn is(self, other: Self) -> bool {
        (self.0 ^ other.0) & !Self::RELEASED == 0
    }
}

pub(super) struct Books {
    /// The top of this run's marks, which makes them unlike any pointer.
    tag: usize,
    /// The lives that have begun and not been seen to end.
    open: Atomic<usize>,
    threads: usize,
    corrupted: Atomic<u32>,
}

impl Books {
    pub(super) fn new(threads: usize) -> Self {
        Self {
            tag: 0x50_0000 | (sys::random() as usize >> 12),
            open: Atomic::new(0),
            threads,
            corrupted: Atomic::new(0),
        }
    }

    /// A thread holds one page at a time. Far more than that is a leak, which ends the run.
    pub(super) fn limit(&self) -> usize {
        self.threads + 256
    }

    pub(super) fn life(&self, page: Page) -> Option<Life> {
        Some(Life(page.mark())).filter(|life| life.0 >> Life::TAG_SHIFT == self.tag)
    }

    pub(super) fn begin(&self, worker: &Worker<'_>, allocation: &Allocation) -> Life {
        let number = worker
            .rng()
            .below(1 << (Life::TAG_SHIFT - Life::NUMBER_SHIFT)) as usize;
        let life = Life((self.tag << Life::TAG_SHIFT) | (number << Life::NUMBER_SHIFT));
        allocation.set_mark(life.0);
        worker.counters().bump(Counter::Allocs);
        if self.open.fetch_add(1, Relaxed) >= self.limit() {
            worker.end();
        }
        life
    }

    /// Replaces the page's mark, and returns the previous life. Returns `None` if the page has no
    /// mark of this run, or if another thread changed the mark first.
    fn change(&self, page: Page, mark: impl Fn(usize) -> usize) -> Option<Life> {
        // SAFETY: It has this run's tag.
        self.life(page)
            .filter(|life| unsafe { page.remark(life.0, mark(life.0)) })
    }

    pub(super) fn release(&self, page: Page) {
        self.change(page, |mark| mark | Life::RELEASED);
    }

    /// For an owner that has kept the page after its last put.
    pub(super) fn keep(&self, page: Page) -> Option<Life> {
        self.change(page, |mark| mark & !Life::RELEASED)
    }

    pub(super) fn end(&self, page: Page) -> Option<Life> {
        let life = self.change(page, |_| 0)?;
        self.open.fetch_sub(1, Relaxed);
        Some(life)
    }

    /// Reports a page whose count cannot be trusted. It stays out of the allocator for good.
    pub(super) fn report_corruption(&self, worker: &Worker<'_>, page: Page, finding: Finding) {
        if self.corrupted.xchg(1, Relaxed) == 0 {
            worker.report(finding.on(page.pfn(), page.word()));
        }
        worker.end();
    }

    pub(super) fn is_corrupted(&self) -> bool {
        self.corrupted.load(Relaxed) != 0
    }

    /// Reports leaked pages. A life that was not seen to end is no proof of a leak, because
    /// compaction's transient reference may have been the last.
    pub(super) fn settle(&self, controller: &Worker<'_>) {
        if self.open.load(Relaxed) == 0 || self.is_corrupted() {
            return;
        }
        cpu::sleep_ns(100 * NSEC_PER_MSEC);
        let pages = (0..page::end_pfn()).filter_map(Page::at);
        let mut left = pages
            .inspect(|_| cpu::cond_resched())
            .filter(|&it| self.life(it).is_some());
        if let Some(page) = left.next() {
            let finding = Finding::new(
                Kind::Leak,
                "every reference was dropped, but the page was not freed",
            );
            let finding = finding.expected(0, 1 + left.count() as u64);
            controller.report(finding.on(page.pfn(), page.word()));
        }
    }
}
