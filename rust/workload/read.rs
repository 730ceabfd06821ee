// SPDX-License-Identifier: GPL-2.0

//! `read`: reads or lookups of a real file that stays as it is, to compare one kernel with another.

use super::{
    boxed,
    pagecache::pages::{stamp, Pages, FILE_KEYS},
    pattern::{Cursor, Visits},
    Created, Needs, Row, Workload,
};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::{Rng, Worker},
    plan::{choices, keys, refuse, Plan},
    refcount::ProtocolId,
    sys::{counters::Counters, folio::FolioCell, pagecache::PageFile},
};
use kernel::prelude::*;

pub(super) const ROW: Row = Row {
    name: "read",
    help: "64-byte reads or lookups of a real file, by the kernel's own code",
    needs: Needs::Refcount,
    keys: &[FILE_KEYS, Own::KEYS, Visits::KEYS],
    create,
};

choices! {
    Via {
        Read "read",
        Lookup "lookup",
    }
}

keys! {
    struct Own {
        via: Via = Via::Read, Choice(Via::NAMES),
            "the call to make: kernel_read() or filemap_get_folio()";
    }
}

struct Read {
    via: Via,
    pages: Pages,
    /// One for each thread, since a read writes to its `struct file`.
    files: KVVec<PageFile>,
}

/// Takes a seeded number of pages off the top of the free lists.
///
/// Every run of a boot would otherwise get the page that the last one freed. What it costs to share
/// a `struct page` may depend on its address.
fn displace(plan: &Plan) -> Result<KVVec<FolioCell>> {
    const MOST: u32 = 4096;

    let mut taken = KVVec::new();
    for _ in 0..Rng::new(plan.seed, 0).below(MOST) {
        taken.push(FolioCell::new(0)?, GFP_KERNEL)?;
    }
    Ok(taken)
}

fn create(plan: &Plan) -> Created {
    if plan.protocol != ProtocolId::Kernel {
        refuse!(
            "'{}': cannot run workload read; choose from kernel",
            plan.protocol.name()
        );
    }
    if plan.is_probed() {
        refuse!("workload read has no pause points: omit delay_us and yield_every");
    }
    let displaced = (!plan.check).then(|| displace(plan)).transpose()?;
    let pages = Pages::new(plan, false)?;
    drop(displaced);
    let mut files = KVVec::with_capacity(plan.threads, GFP_KERNEL)?;
    for _ in 0..plan.threads {
        files.push(pages.file.reopen()?, GFP_KERNEL)?;
    }
    boxed(Read {
        via: Own::of(&plan.params).via,
        pages,
        files,
    })
}

impl Workload for Read {
    fn work(&self, worker: &Worker<'_>) {
        let file = &self.files[worker.id];
        let mut cursor = Cursor::new(worker, self.pages.count());
        let (lookup, check) = (self.via == Via::Lookup, worker.plan().check);
        let mut bytes = [0; 64];
        worker.drive(|n| {
            let mut done = 0;
            for _ in 0..n {
                let page = cursor.advance();
                let right = if lookup {
                    let folio = file.get_folio(page);
                    folio.map(|folio| !check || file.is_cached_in(folio.cached(), page, true))
                } else {
                    let read = file.read(page, &mut bytes).ok();
                    read.map(|()| !check || bytes.starts_with(&stamp(page, 1).to_ne_bytes()))
                };
                if right == Some(false) {
                    worker.report(
                        Finding::new(
                            Kind::WrongFolio,
                            "a read or a lookup returned the wrong page",
                        )
                        .on(page, 0),
                    );
                }
                done += u64::from(right.is_some());
            }
            worker.counters().add(Counter::Misses, u64::from(n) - done);
            worker.counters().add(Counter::Ops, done);
        });
    }

    fn settle(&self, controller: &Worker<'_>) {
        self.pages.settle(controller);
    }

    fn missing_race(&self, _: &Counters) -> Option<&'static str> {
        self.pages.missing_balance()
    }

    fn memory_bytes(&self) -> u64 {
        self.pages.memory_bytes()
    }
}
