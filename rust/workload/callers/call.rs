// SPDX-License-Identifier: GPL-2.0

//! One call into the kernel, with pause points, and a judge of what it frees.
//!
//! A wrong free is stopped on its way into the allocator, so the kernel outlives it.

use super::books::{Books, Life};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    sys::{
        hooks::Access,
        page::Page,
        watch::{watch, Watcher},
    },
};
use core::cell::Cell;

/// What the caller knows of the page.
#[derive(Clone, Copy)]
pub(super) enum Holder {
    /// The caller knows nothing, and the page may have any owner.
    Stranger,
    /// The caller holds a reference to one of the storm's pages.
    Known,
    /// The caller passes this order to `__free_pages()`, for a block that is not compound.
    Block(Life, u32),
}

pub(super) struct Call<'a> {
    books: &'a Books,
    worker: &'a Worker<'a>,
    page: Page,
    holder: Holder,
    /// The order with which the page was freed.
    freed: Cell<Option<u32>>,
    /// Whether the free was skipped because its order was wrong, so that the page must still be
    /// freed.
    stopped: Cell<bool>,
    /// How many of a block's other pages were freed without it.
    others: Cell<usize>,
}

impl<'a> Call<'a> {
    pub(super) fn new(
        books: &'a Books,
        worker: &'a Worker<'a>,
        page: Page,
        holder: Holder,
    ) -> Self {
        Self {
            books,
            worker,
            page,
            holder,
            freed: Cell::new(None),
            stopped: Cell::new(false),
            others: Cell::new(0),
        }
    }

    /// Calls `function`. Returns `None` without calling it if the run has already found a wrong
    /// count.
    pub(super) fn make<T>(&self, function: impl FnOnce() -> T) -> Option<T> {
        if self.books.is_corrupted() {
            return None;
        }
        let result = watch(self.page, self, function).ok()?;
        if self.stopped.get() {
            // SAFETY: The put was the last, and `freeing` kept the page from the allocator.
            unsafe { self.page.destroy() };
        } else if let Holder::Block(_, order) = self.holder {
            let pages = self.others.get() + self.freed.get().map_or(0, |order| 1 << order);
            if pages < (1 << order) - 1 {
                self.report_corruption(
                    Kind::Leak,
                    "__free_pages() did not free all the other pages of a block",
                );
            }
        }
        Some(result)
    }

    /// Whether it freed the page.
    pub(super) fn freed(&self) -> bool {
        self.freed.get().is_some()
    }

    fn report_corruption(&self, kind: Kind, detail: &'static str) -> bool {
        self.books
            .report_corruption(self.worker, self.page, Finding::new(kind, detail));
        true
    }

    /// Judges a free of pages other than `self.page`. Like [`Self::freeing_page`], it returns
    /// whether to skip the free.
    fn freeing_others(&self, pfn: usize, order: u32) -> bool {
        let index = pfn.wrapping_sub(self.page.pfn());
        match self.holder {
            Holder::Stranger => false,
            Holder::Known => self.report_corruption(
                Kind::WrongDestructor,
                "a put freed a page other than the one that it held",
            ),
            Holder::Block(_, whole)
                if self.freed() || index.saturating_add(1 << order) > 1 << whole =>
            {
                self.report_corruption(
                    Kind::DoubleFree,
                    "__free_pages() freed pages that its caller no longer owned",
                )
            }
            Holder::Block(..) => {
                self.others.set(self.others.get() + (1 << order));
                false
            }
        }
    }

    fn freeing_page(&self, order: u32) -> bool {
        let life = self.books.end(self.page);
        if life.is_none() && !matches!(self.holder, Holder::Stranger) {
            return self.report_corruption(
                Kind::DoubleFree,
                "a put freed a page that had already been freed",
            );
        }
        if life.is_some_and(|life| !life.is_released()) {
            return self.report_corruption(
                Kind::LostReference,
                "a put freed the page before its owner dropped its reference",
            );
        }
        if self.worker.is_held(self.page.pfn()) {
            return self.report_corruption(
                Kind::UseAfterFree,
                "a put freed the page while another thread held a reference",
            );
        }
        self.freed.set(Some(order));
        let Some(life) = life else {
            return false;
        };
        self.worker.counters().bump(Counter::Frees);
        // Any other putter frees a block's first page alone, and leaves the rest to the owner.
        let right = match self.holder {
            Holder::Block(own, whole) if own.is(life) && self.others.get() == 0 => whole,
            _ => self.page.order(),
        };
        if order != right {
            let finding = Finding::new(
                Kind::WrongDestructor,
                "the page was freed with the wrong order",
            );
            let finding = finding.expected(right.into(), order.into());
            self.worker
                .report(finding.on(self.page.pfn(), self.page.word()));
            self.stopped.set(true);
        }
        self.stopped.get()
    }
}

impl Watcher for Call<'_> {
    fn accessed(&self, access: Access) {
        self.worker.pause_at(access);
    }

    fn failed(&self) -> bool {
        self.report_corruption(
            Kind::Assertion,
            "one of the kernel's own debug assertions failed",
        )
    }

    fn freeing(&self, pfn: usize, order: u32) -> bool {
        match pfn == self.page.pfn() {
            true => self.freeing_page(order),
            false => self.freeing_others(pfn, order),
        }
    }
}
