// SPDX-License-Identifier: GPL-2.0

//! A page's whole life with one owner, from the allocator and back to it.

use super::{
    books::{Books, Life},
    call::{Call, Holder},
    pick_put, MAX_ORDER,
};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    sys::{
        allocator::{Allocation, FragCache, Origin},
        page::Page,
    },
};
use kernel::{
    page::PAGE_SIZE,
    sync::atomic::{Atomic, Relaxed},
};

/// The orders to allocate. There are few, so that a page often comes back with the same order and
/// another kind of owner.
const ORDERS: [u32; 4] = [0, 1, 1, MAX_ORDER];

pub(super) struct Owner<'a> {
    books: &'a Books,
    worker: &'a Worker<'a>,
    /// The owner's latest page of each order, which the allocator is most likely to return again.
    latest: [Option<Page>; MAX_ORDER as usize + 1],
}

impl<'a> Owner<'a> {
    pub(super) fn new(books: &'a Books, worker: &'a Worker<'a>) -> Self {
        Self {
            books,
            worker,
            latest: Default::default(),
        }
    }

    /// Allocates a page, shows it to the getters in `slot`, and frees it.
    pub(super) fn live(&mut self, slot: &Atomic<usize>) -> Option<()> {
        let rng = self.worker.rng();
        let order = ORDERS[rng.below(ORDERS.len() as u32) as usize];
        let origin = match rng.below(4) {
            0 => return self.live_in_fragments(slot),
            1 => Origin::Folio {
                order,
                via: pick_put(self.worker),
            },
            lot => Origin::Block {
                order,
                compound: lot == 2,
            },
        };
        let allocation = self.allocate(slot, order, || Allocation::new(origin))?;
        let life = self.begin(slot, &allocation)?;
        self.free(allocation, life)
    }

    fn live_in_fragments(&mut self, slot: &Atomic<usize>) -> Option<()> {
        let mut cache = FragCache::default();
        let mut fragment = self.allocate(slot, MAX_ORDER, || cache.alloc(PAGE_SIZE))?;
        let mut life = self.begin(slot, &fragment)?;
        if self.worker.rng().one_in(2) {
            fragment = self.use_up(&mut cache, fragment)?;
            life = match self.books.keep(fragment.page()) {
                Some(kept) => self.start_over(fragment.page(), life, kept)?,
                None => self.begin(slot, &fragment)?,
            };
        }
        self.call(fragment.page(), Holder::Known)
            .make(|| cache.drain())?;
        self.free(fragment, life)
    }

    /// Frees every fragment of the cache's page, and gives the fragment that comes after those.
    fn use_up(&self, cache: &mut FragCache, first: Allocation) -> Option<Allocation> {
        let page = first.page();
        let rest = cache.alloc((PAGE_SIZE << page.order()) - PAGE_SIZE);
        if let Some(rest) = rest {
            self.call(page, Holder::Known).make(|| rest.free())?;
        }
        self.call(page, Holder::Known).make(|| first.free())?;
        self.books.release(page);
        self.call(page, Holder::Stranger)
            .make(|| cache.alloc(PAGE_SIZE))?
    }

    /// Checks a page that the cache has reused. The page had `life` before, and now has `kept`.
    fn start_over(&self, page: Page, life: Life, kept: Life) -> Option<Life> {
        self.worker.counters().bump(Counter::Recycles);
        if !kept.is(life) {
            let detail = "a page_frag cache reused a page that had a new owner";
            let finding = Finding::new(Kind::WrongDestructor, detail);
            self.worker.report(finding.on(page.pfn(), page.word()));
        }
        self.is_live(page).then_some(kept)
    }

    fn is_live(&self, page: Page) -> bool {
        if page.count() == 0 {
            let finding = Finding::new(
                Kind::LostReference,
                "an allocation returned a page whose count is 0",
            );
            self.books.report_corruption(self.worker, page, finding);
        }
        !self.books.is_corrupted()
    }

    fn call(&self, page: Page, holder: Holder) -> Call<'a> {
        Call::new(self.books, self.worker, page, holder)
    }

    /// Aims the getters and the pause points at the page that `alloc` will probably return.
    fn allocate(
        &mut self,
        slot: &Atomic<usize>,
        order: u32,
        alloc: impl FnOnce() -> Option<Allocation>,
    ) -> Option<Allocation> {
        let allocation = match self.latest[order as usize] {
            Some(guess) => {
                slot.store(guess.pfn(), Relaxed);
                self.call(guess, Holder::Stranger).make(alloc)?
            }
            None => alloc(),
        };
        self.worker
            .counters()
            .add(Counter::FailedAllocs, allocation.is_none().into());
        self.latest[order as usize] = allocation.as_ref().map(Allocation::page);
        allocation
    }

    fn begin(&self, slot: &Atomic<usize>, allocation: &Allocation) -> Option<Life> {
        let page = allocation.page();
        if !self.is_live(page) {
            return None;
        }
        let life = self.books.begin(self.worker, allocation);
        slot.store(page.pfn(), Relaxed);
        self.worker.pause();
        Some(life)
    }

    fn free(&self, allocation: Allocation, life: Life) -> Option<()> {
        let (holder, counter) = match allocation.origin() {
            Origin::Block {
                order,
                compound: false,
            } => (Holder::Block(life, order), Counter::BlockFrees),
            Origin::Block { .. } => (Holder::Known, Counter::BlockFrees),
            Origin::Folio { .. } => (Holder::Known, Counter::FolioFrees),
            Origin::Fragment => (Holder::Known, Counter::FragFrees),
        };
        let call = self.call(allocation.page(), holder);
        call.make(|| {
            self.books.release(allocation.page());
            allocation.free();
        })?;
        self.worker.counters().add(counter, call.freed().into());
        Some(())
    }
}
