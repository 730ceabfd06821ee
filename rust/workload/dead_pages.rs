// SPDX-License-Identifier: GPL-2.0

//! `dead_pages`: one walk of the memory map, for a page that nobody owns and a get would take.
//!
//! A get on such a page would be the very damage that it looks for. So it only reads the memory
//! map, and tries each word that it finds there on a folio of its own.

use super::{boxed, first_missing, Created, Needs, Row, Workload};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    plan::{refuse, Keys, Plan},
    sys::{
        counters::Counters,
        cpu::{self, NSEC_PER_MSEC},
        folio::FolioCell,
        page::{self, Dead, Page},
    },
};
use kernel::{page::PAGE_SIZE, sync::atomic::Relaxed};

pub(super) const ROW: Row = Row {
    name: "dead_pages",
    help: "searches all memory for a free, tail or frozen page that a get would succeed on",
    needs: Needs::Kernel,
    keys: &[
        Keys::settings(&[]).with_default("threads", |_| 1),
        Keys::settings(&[]).with_default("duration_ms", |_| 600_000),
    ],
    create,
};

/// The pauses for which a page must stay unchanged to be reported. A page that is being allocated
/// or put looks dead only briefly.
const LOOKS_MS: [u64; 3] = [1, 20, 200];

fn create(plan: &Plan) -> Created {
    if plan.threads != 1 {
        refuse!("'threads': workload dead_pages runs only one thread");
    }
    if plan.is_probed() || plan.warmup_ms != 0 {
        refuse!("workload dead_pages does not race: omit delay_us, yield_every and warmup_ms");
    }
    let probe = FolioCell::new(0)?;
    probe.folio().set_count(1);
    boxed(Audit {
        zero_is_unowned: probe.folio().word().load(Relaxed) != 0,
        probe,
    })
}

/// The reason why a get on a page should fail. `None` means only that its `_refcount` is 0.
type Reason = Option<Dead>;

/// Each reason, what is counted of it, and what to say.
const REASONS: [(Reason, Option<Counter>, &str); 4] = [
    (
        Some(Dead::Free),
        Some(Counter::FreePages),
        "a get would succeed on a page in the buddy allocator",
    ),
    (
        Some(Dead::Tail),
        Some(Counter::TailPages),
        "a get would succeed on a tail page",
    ),
    (
        Some(Dead::Frozen),
        Some(Counter::FrozenPages),
        "a get would succeed on a page that was allocated frozen",
    ),
    (
        None,
        None,
        "a get would succeed on a page whose _refcount stays at 0",
    ),
];

struct Audit {
    probe: FolioCell,
    /// False for a protocol that, like `rcuref`, writes one reference as 0.
    zero_is_unowned: bool,
}

/// The first page that was gettable for some reason, its word, and how many were.
type Found = Option<(Page, u32, u64)>;

impl Audit {
    /// The index of the reason why `page` is dead, and its word.
    fn look(&self, page: Page) -> Option<(usize, u32)> {
        let (dead, word) = (page.dead(), page.word());
        let unowned = dead.is_some() || (word == 0 && self.zero_is_unowned);
        let index = REASONS.iter().position(|reason| reason.0 == dead);
        index.filter(|_| unowned).map(|index| (index, word))
    }

    /// It tries twice, since a get that fails may leave a word that the next one takes.
    fn is_gettable(&self, word: u32) -> bool {
        let probe = self.probe.folio();
        probe.word().store(word, Relaxed);
        let taken = probe.ref_try_add(1) || probe.ref_try_add(1);
        probe.set_count(1);
        taken
    }

    fn stays(&self, page: Page, seen: (usize, u32)) -> bool {
        LOOKS_MS.iter().all(|ms| {
            cpu::sleep_ns(ms * NSEC_PER_MSEC);
            self.look(page) == Some(seen)
        })
    }

    fn audit(&self, worker: &Worker<'_>, page: Page, found: &mut [Found; REASONS.len()]) {
        worker.counters().bump(Counter::Ops);
        let Some((reason, word)) = self.look(page) else {
            return;
        };
        if let Some(counter) = REASONS[reason].1 {
            worker.counters().bump(counter);
        }
        match &mut found[reason] {
            _ if !self.is_gettable(word) => {}
            Some((_, _, count)) => *count += 1,
            first => *first = self.stays(page, (reason, word)).then_some((page, word, 1)),
        }
    }
}

impl Workload for Audit {
    fn work(&self, worker: &Worker<'_>) {
        let (mut pfns, mut found) = (0..page::end_pfn(), [None; REASONS.len()]);
        worker.drive(|n| {
            for page in pfns.by_ref().take(n as usize).filter_map(Page::at) {
                self.audit(worker, page, &mut found);
            }
            if pfns.is_empty() && !worker.counters().any(Counter::Audits) {
                worker.counters().bump(Counter::Audits);
                worker.end();
            }
        });
        for (found, (_, _, detail)) in found.into_iter().zip(REASONS) {
            if let Some((page, word, count)) = found {
                let finding = Finding::new(Kind::GettableDeadPage, detail).expected(0, count);
                worker.report(finding.on(page.pfn(), word));
            }
        }
    }

    fn settle(&self, _controller: &Worker<'_>) {}

    fn missing_race(&self, totals: &Counters) -> Option<&'static str> {
        let row = |counter, missing| (true, totals.any(counter), missing);
        first_missing([
            row(Counter::Audits, "the walk did not reach the end of memory"),
            row(Counter::FreePages, "no page was free"),
            row(Counter::TailPages, "no page was a tail"),
            row(Counter::FrozenPages, "no page was allocated frozen"),
        ])
    }

    fn often(&self) -> u64 {
        1
    }

    fn memory_bytes(&self) -> u64 {
        PAGE_SIZE as u64
    }
}
