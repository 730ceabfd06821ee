// SPDX-License-Identifier: GPL-2.0

//! `failed_get`: only gets on frozen folios, to measure the cost of a failed get and of the reset.

use super::{boxed, pool::Pool, Needs, Row, Workload, POOL_KEYS};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    plan::{choices, keys},
    refcount::{Job, Refcount},
    sys::counters::Counters,
};
use kernel::sync::atomic::Relaxed;

pub(super) const ROW: Row = Row {
    name: "failed_get",
    help: "gets on shared folios that stay frozen",
    needs: Needs::Refcount,
    keys: &[POOL_KEYS, Own::KEYS.and_settings(&["guard", "batch"])],
    create: |plan| boxed(FailedGet(Pool::shared(plan)?, Own::of(&plan.params).rearm)),
};

choices! {
    Rearm {
        Off "off",
        Frozen "frozen",
        Brink "brink",
    }
}

keys! {
    struct Own {
        rearm: Rearm = Rearm::Off, Choice(Rearm::NAMES),
            "the value to store in _refcount before each get";
    }
}

struct FailedGet(Pool, Rearm);

impl Workload for FailedGet {
    fn prepare(&self, controller: &Worker<'_>) {
        controller.probed(|refcount| {
            for tracked in &self.0.all {
                tracked
                    .cell
                    .folio()
                    .word()
                    .store(refcount.frozen(), Relaxed);
            }
        });
    }

    fn work(&self, worker: &Worker<'_>) {
        worker.dispatch(Loop(self, worker));
    }

    fn settle(&self, controller: &Worker<'_>) {
        controller.probed(|refcount| {
            for tracked in &self.0.all {
                refcount.unfreeze(tracked.cell.folio(), 1);
            }
        });
        self.0.settle(controller);
    }

    fn missing_race(&self, _: &Counters) -> Option<&'static str> {
        None
    }

    fn memory_bytes(&self) -> u64 {
        self.0.memory_bytes()
    }
}

struct Loop<'a>(&'a FailedGet, &'a Worker<'a>);

impl Job for Loop<'_> {
    type Output = ();

    #[inline(never)]
    fn full<R: Refcount>(self, refcount: &R) {
        let Self(FailedGet(pool, rearm), worker) = self;
        let (batch, guard) = (worker.plan().batch, worker.plan().guard);
        let rearm = match rearm {
            Rearm::Off => None,
            Rearm::Frozen => Some(refcount.frozen()),
            Rearm::Brink => Some(refcount.brink()),
        };
        let mut turns = pool.all.iter().cycle();
        worker.drive(|n| {
            for tracked in turns.by_ref().take(n as usize) {
                let folio = tracked.cell.folio();
                if let Some(word) = rearm {
                    folio.word().store(word, Relaxed);
                }
                if refcount.try_get(folio, batch, guard) {
                    let detail = "a get succeeded on a frozen folio";
                    tracked.report(worker, Finding::new(Kind::GetOnFrozen, detail));
                }
            }
            worker.counters().add(Counter::FailedGets, n.into());
            worker.counters().add(Counter::Ops, n.into());
        });
    }
}
