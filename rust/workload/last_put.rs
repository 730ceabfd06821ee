// SPDX-License-Identifier: GPL-2.0

//! `last_put`: only last puts, to measure the cost of the claim.

use super::{boxed, pool::Pool, Needs, Row, Workload, POOL_KEYS};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    refcount::{Job, Refcount},
    sys::counters::Counters,
};

pub(super) const ROW: Row = Row {
    name: "last_put",
    help: "each thread drops its own folios' last reference and sets it again",
    needs: Needs::Refcount,
    keys: &[POOL_KEYS],
    create: |plan| boxed(LastPut(Pool::private(plan)?)),
};

struct LastPut(Pool);

impl Workload for LastPut {
    fn work(&self, worker: &Worker<'_>) {
        worker.dispatch(Loop(&self.0, worker));
    }

    fn settle(&self, controller: &Worker<'_>) {
        self.0.settle(controller);
    }

    fn missing_race(&self, _: &Counters) -> Option<&'static str> {
        None
    }

    fn memory_bytes(&self) -> u64 {
        self.0.memory_bytes()
    }
}

struct Loop<'a>(&'a Pool, &'a Worker<'a>);

impl Job for Loop<'_> {
    type Output = ();

    #[inline(never)]
    fn full<R: Refcount>(self, refcount: &R) {
        let Self(pool, worker) = self;
        let mut turns = pool.own(worker).iter().cycle();
        let check = worker.plan().check;
        worker.drive(|n| {
            for tracked in turns.by_ref().take(n as usize) {
                let folio = tracked.cell.folio();
                if !pool.put(refcount, folio, 1, check) {
                    tracked.report(
                        worker,
                        Finding::new(Kind::Leak, "the last put did not free the folio"),
                    );
                }
                refcount.set(folio, 1);
            }
            worker.counters().add(Counter::Frees, n.into());
            worker.counters().add(Counter::Ops, n.into());
        });
    }
}
