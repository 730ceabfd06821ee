// SPDX-License-Identifier: GPL-2.0

//! `pagecache`: the kernel's own lookups and reads of a real file, against all that disturbs them.
//!
//! The protocol under test makes lookups of its own and walks PFNs on the same live folios, so it
//! must be one that the running kernel speaks.

mod disturber;
pub(crate) mod orphans;
pub(crate) mod pages;
mod reader;

use super::{boxed, first_missing, Created, Needs, Row, Workload};
use crate::{
    checker::Counter,
    engine::Worker,
    plan::{keys, protocols, refuse, Plan},
    protocol::planted::Bug,
    refcount::{native, ProtocolId},
    sys::{
        counters::Counters,
        pagecache::{Native, PageFile},
        watch,
    },
};
use core::cell::Cell;
use disturber::Disturber;
use kernel::{prelude::*, sync::atomic::Atomic};
use pages::{Fs, Pages, FILE_KEYS};
use reader::Reader;

pub(super) const ROW: Row = Row {
    name: "pagecache",
    help: "lookups and reads of a real file race with truncation, reclaim, migration and splits",
    needs: Needs::Refcount,
    keys: &[FILE_KEYS, Own::KEYS.and_settings(&["guard"])],
    create,
};

keys! {
    struct Own {
        migrate: bool = true, Flag, "migrate the file's folios, by compacting all memory";
    }
}

struct PageCache {
    pages: Pages,
    /// Whether the file system can punch holes.
    punches: bool,
    compactor: Option<PageFile>,
    /// Where each page was before a compaction.
    pfns: KVVec<Atomic<usize>>,
    /// The page at which the disturber's delays are, for the readers to come to.
    focus: Atomic<usize>,
}

impl PageCache {
    /// Runs the kernel's own `code` with a pause point after each access to the folio of `page`.
    fn follow<T>(&self, worker: &Worker<'_>, page: usize, code: impl FnOnce() -> T) -> T {
        let delays = worker.plan().delay_us != 0;
        match delays.then(|| self.pages.file.peek_page(page)).flatten() {
            Some(page) => watch::stepwise(page, &|access| worker.pause_at(access), code),
            None => code(),
        }
    }
}

fn create(plan: &Plan) -> Created {
    let fits = |protocol: ProtocolId| {
        let speaks = protocol.speaks().is_some() && protocol.speaks() == native::protocol();
        protocol == ProtocolId::Kernel || (speaks && protocol != ProtocolId::Busted)
    };
    if !fits(plan.protocol) {
        let (name, choices) = (plan.protocol.name(), protocols(fits));
        refuse!("'{name}': the running kernel does not use this protocol; choose from{choices}");
    }
    if let Some(bug) = plan.bug.filter(|&bug| bug != Bug::NoRecheck) {
        refuse!(
            "'{}': would corrupt the page cache; choose from no_recheck",
            bug.name()
        );
    }
    if plan.yield_every != 0 {
        refuse!("'yield_every': the lookups of workload pagecache must not sleep");
    }

    let compactor = || PageFile::open_to_write(c"/proc/sys/vm/compact_memory");
    let compactor = match Own::of(&plan.params).migrate.then(compactor).transpose() {
        Err(errno) if errno == ENOENT => {
            refuse!("'migrate': needs CONFIG_COMPACTION and /proc; otherwise use migrate=0")
        }
        compactor => compactor?,
    };
    let pages = Pages::new(plan, true)?;
    let mut pfns = KVVec::with_capacity(pages.count(), GFP_KERNEL)?;
    (0..pages.count()).try_for_each(|_| pfns.push(Atomic::new(0), GFP_KERNEL))?;
    boxed(PageCache {
        punches: pages.file.can_punch(pages.count()),
        pages,
        compactor,
        pfns,
        focus: Atomic::new(0),
    })
}

impl Workload for PageCache {
    fn work(&self, worker: &Worker<'_>) {
        if worker.id == 0 {
            let disturber = Disturber::new(self, worker);
            return worker.drive_untimed(|| disturber.step());
        }
        worker.probed(|refcount| {
            let reader = Reader {
                storm: self,
                worker,
                // SAFETY: `create` lets in only the kernel's protocol, with no bug of the word and
                // no yields.
                native: unsafe { Native::new(refcount, worker.plan().guard) },
                pfn: Cell::new(0),
            };
            worker.drive(|n| (0..n).for_each(|_| reader.step()));
        });
    }

    fn settle(&self, controller: &Worker<'_>) {
        self.pages.settle(controller);
    }

    fn missing_race(&self, totals: &Counters) -> Option<&'static str> {
        let any = |counter| totals.any(counter);
        let migrates = self.compactor.is_some() && self.pages.fs == Fs::Tmpfs;
        first_missing([
            (
                true,
                any(Counter::Overlaps),
                "no lookup overlapped a change of its page",
            ),
            (true, any(Counter::Truncations), "no folio was truncated"),
            (self.punches, any(Counter::Punches), "no hole was punched"),
            (true, any(Counter::Reclaims), "no folio was reclaimed"),
            (migrates, any(Counter::Migrations), "no folio was migrated"),
            (
                any(Counter::LargeFolios),
                any(Counter::Splits),
                "no large folio was split",
            ),
            (
                true,
                any(Counter::WalkerGets),
                "the PFN walker got no folio",
            ),
        ])
        .or(self.pages.missing_balance())
    }

    /// Each disturbance is slow, and meets many lookups.
    fn often(&self) -> u64 {
        4
    }

    fn memory_bytes(&self) -> u64 {
        self.pages.memory_bytes() + size_of_val(&*self.pfns) as u64
    }
}
