// SPDX-License-Identifier: GPL-2.0

//! `callers`: the kernel's own ways to allocate and free a page, against speculative getters.
//!
//! The other storms call the primitives and do the freeing themselves. Here `__free_pages()`,
//! `page_frag_free()` and the folio puts do all of it, paused after each access to the word, and
//! the page allocator decides what a page becomes next.

mod books;
mod call;
mod owner;

use super::{boxed, first_missing, pool::per_group, Created, Needs, Row, Workload};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    plan::{refuse, Keys, Plan},
    sys::{counters::Counters, folio::PutFunction, page::Page, watch},
};
use books::Books;
use call::{Call, Holder};
use kernel::{
    page::PAGE_SIZE,
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};
use owner::Owner;

pub(super) const ROW: Row = Row {
    name: "callers",
    help: "the kernel's __free_pages(), page_frag_free() and folio puts race with gets",
    needs: Needs::Kernel,
    keys: &[Keys::settings(&["folios"]).with_default("folios", per_group)],
    create,
};

/// The largest order that the allocator's per-CPU lists hand straight to the next caller.
const MAX_ORDER: u32 = 3;

struct Callers {
    /// The PFNs that getters try. An owner never takes its page out, so most are stale.
    slots: KVVec<Atomic<usize>>,
    books: Books,
}

fn create(plan: &Plan) -> Created {
    if !watch::AVAILABLE {
        refuse!("workload callers needs a kernel with CONFIG_ATOMIC_WATCH, to see what is freed");
    }
    let books = Books::new(plan.threads);
    plan.afford((books.limit() * (PAGE_SIZE << MAX_ORDER) + plan.folios * 8) as u64)?;
    let mut slots = KVVec::with_capacity(plan.folios, GFP_KERNEL)?;
    for _ in 0..plan.folios {
        slots.push(Atomic::new(usize::MAX), GFP_KERNEL)?;
    }
    boxed(Callers { slots, books })
}

fn pick_put(worker: &Worker<'_>) -> PutFunction {
    PutFunction::ALL[worker.rng().below(PutFunction::ALL.len() as u32) as usize]
}

impl Callers {
    fn slot(&self, worker: &Worker<'_>) -> &Atomic<usize> {
        let count = self.slots.len();
        let focus = worker
            .plan()
            .is_oversubscribed()
            .then(|| worker.focus(count));
        &self.slots[focus
            .flatten()
            .unwrap_or_else(|| worker.rng().below(count as u32) as usize)]
    }

    fn get_and_put(&self, worker: &Worker<'_>, page: Page) {
        let (books, counters) = (&self.books, worker.counters());
        let call = |holder| Call::new(books, worker, page, holder);
        let Some(reference) = call(Holder::Stranger).make(|| page.try_get()).flatten() else {
            return counters.bump(Counter::FailedGets);
        };
        counters.bump(Counter::Gets);
        worker.hold(Some(page.pfn()));
        let life = books.life(page);
        counters.add(
            Counter::Overlaps,
            life.is_some_and(|it| it.is_released()).into(),
        );
        worker.pause();
        if life.is_some_and(|life| !books.life(page).is_some_and(|now| now.is(life))) {
            let detail = "a page was freed while a getter held a reference";
            books.report_corruption(worker, page, Finding::new(Kind::UseAfterFree, detail));
            return worker.hold(None);
        }
        worker.hold(None);

        let (put, via) = (
            call(life.map_or(Holder::Stranger, |_| Holder::Known)),
            pick_put(worker),
        );
        put.make(|| reference.put(via));
        counters.add(Counter::GetterFrees, put.freed().into());
    }
}

impl Workload for Callers {
    fn work(&self, worker: &Worker<'_>) {
        let mut owner = Owner::new(&self.books, worker);
        worker.drive(|n| {
            for _ in (0..n).take_while(|_| !worker.has_ended()) {
                let slot = self.slot(worker);
                if worker.rng().one_in(2) {
                    owner.live(slot);
                } else if let Some(page) = Page::at(slot.load(Relaxed)) {
                    self.get_and_put(worker, page);
                }
                worker.counters().bump(Counter::Ops);
            }
        });
    }

    fn settle(&self, controller: &Worker<'_>) {
        self.books.settle(controller);
    }

    fn missing_race(&self, totals: &Counters) -> Option<&'static str> {
        let row = |counter, missing| (true, totals.any(counter), missing);
        first_missing([
            row(Counter::BlockFrees, "__free_pages() freed nothing"),
            row(Counter::FragFrees, "page_frag_free() freed nothing"),
            row(Counter::FolioFrees, "no owner's folio put was the last"),
            row(Counter::Recycles, "no page_frag cache reused its page"),
            row(Counter::FailedGets, "no get found a dead page"),
            row(
                Counter::Overlaps,
                "no get raced with an owner that was freeing its page",
            ),
            row(Counter::GetterFrees, "no getter's put was the last"),
        ])
    }

    fn memory_bytes(&self) -> u64 {
        size_of_val(&*self.slots) as u64
    }
}
