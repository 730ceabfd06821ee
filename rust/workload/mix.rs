// SPDX-License-Identifier: GPL-2.0

//! `mix`: lookups, freezes and churn in settable shares. `freeze` and `churn` are fixed mixes.

use super::{
    actor::Actor, boxed, first_missing, hot, pool::Pool, Created, Needs, Row, Workload, GETS,
    SCALED_POOL_KEYS,
};
use crate::{
    checker::Counter,
    engine::Worker,
    plan::{keys, refuse, Keys, Plan},
    refcount::{Job, Refcount},
    sys::counters::Counters,
};

pub(super) const ROW: Row = Row {
    name: "mix",
    help: "lookups, freezes and churn, mixed according to their weights",
    needs: Needs::Refcount,
    keys: &[SCALED_POOL_KEYS, GETS, DRIFT, Weights::KEYS],
    create: |plan| {
        let weights = Weights::of(&plan.params);
        if weights.get_weight == 0 {
            refuse!("'get_weight': without lookups there is nothing to race against");
        }
        Mix::create(plan, weights, 0)
    },
};

pub(super) const DRIFT: Keys = Keys::settings(&["drift"]);

keys! {
    pub(super) struct Weights {
        get_weight: u32 = 8, Number(0, 1 << 20), "the relative share of lookups";
        freeze_weight: u32 = 1, Number(0, 1 << 20), "the relative share of freezes";
        churn_weight: u32 = 1, Number(0, 1 << 20), "the relative share of removals and reuses";
    }
}

impl Weights {
    pub(super) const GETTER: Self = Self::new(1, 0, 0);
    const FREEZER: Self = Self::new(0, 1, 0);

    pub(super) const fn new(get_weight: u32, freeze_weight: u32, churn_weight: u32) -> Self {
        Self {
            get_weight,
            freeze_weight,
            churn_weight,
        }
    }
}

pub(super) struct Mix {
    pool: Pool,
    weights: Weights,
    freezers: usize,
    /// The protocol has a window between zero and claim, and counts the gets that land in it.
    revives: bool,
    checked: bool,
}

impl Mix {
    /// The first `freezers` threads only freeze, and the others go by `weights`.
    pub(super) fn create(plan: &Plan, weights: Weights, freezers: usize) -> Created {
        let pool = Pool::shared(plan)?;
        let churns = weights.churn_weight != 0;
        boxed(Self {
            pool: if churns { pool.recycled() } else { pool },
            weights,
            freezers,
            // A guard or a batch may keep gets from adding to zero.
            revives: plan.protocol.counts_revivals() && !plan.guard && plan.batch == 1,
            checked: plan.check,
        })
    }
}

impl Workload for Mix {
    fn prepare(&self, controller: &Worker<'_>) {
        self.pool.adopt(controller);
    }

    fn work(&self, worker: &Worker<'_>) {
        worker.dispatch(Loop(self, worker));
    }

    fn interrupt(&self, worker: &Worker<'_>) {
        // As the end of an I/O does, an interrupt sometimes drops what may be the last reference.
        if self.weights.churn_weight == 0 || !worker.rng().one_in(4) {
            return hot::look_up_once(worker, &self.pool, &self.pool.all);
        }
        worker.probed(|refcount| {
            let actor = Actor::<_, true>::new(refcount, worker, &self.pool);
            actor.remove(actor.pick(&self.pool.all));
        });
    }

    fn settle(&self, controller: &Worker<'_>) {
        self.pool.settle(controller);
    }

    fn missing_race(&self, totals: &Counters) -> Option<&'static str> {
        let any = |counter| totals.any(counter);
        let (freezes, churns) = (
            self.weights.freeze_weight != 0,
            self.weights.churn_weight != 0,
        );
        // One freezer that loses its CPU makes any number of gets fail, and that is one race.
        let met = if self.checked {
            Counter::FreezesMet
        } else {
            Counter::FailedGets
        };
        first_missing([
            (
                self.freezers != 0 || freezes,
                any(Counter::Freezes) && any(met),
                "no getter found a frozen folio",
            ),
            // In an unchecked run, the failed get above may have been on a free page.
            (
                freezes,
                any(Counter::Freezes) && any(Counter::FailedFreezes),
                "no freeze raced with a getter, or no freeze succeeded",
            ),
            // A failed get proves nothing: one thread alone can try a page that it has freed.
            (
                churns,
                any(Counter::GetterFrees) || any(Counter::Revivals),
                "no get overlapped an owner's last put",
            ),
            (
                churns && self.revives,
                any(Counter::Revivals),
                "no get came between a last put and its claim",
            ),
            (churns, any(Counter::Frees), "no folio was freed"),
            (
                self.freezers == 0 && !freezes && !churns,
                any(Counter::Overlaps),
                hot::NO_OVERLAP,
            ),
        ])
    }

    /// The race windows are a few instructions wide, but threads that run at the same time hit them
    /// thousands of times.
    fn often(&self) -> u64 {
        100
    }

    fn memory_bytes(&self) -> u64 {
        self.pool.memory_bytes()
    }
}

struct Loop<'a>(&'a Mix, &'a Worker<'a>);

impl Loop<'_> {
    #[inline(never)]
    fn run<R: Refcount, const CHECK: bool>(self, refcount: &R) {
        let Self(mix, worker) = self;
        let actor = Actor::<R, CHECK>::new(refcount, worker, &mix.pool);
        let weights = if worker.id < mix.freezers {
            Weights::FREEZER
        } else {
            mix.weights
        };
        let (get, freeze, churn) = (
            weights.get_weight,
            weights.freeze_weight,
            weights.churn_weight,
        );
        let all = &*mix.pool.all;
        let focused = CHECK && all.len() > 1 && worker.plan().is_oversubscribed();
        worker.drive(|n| {
            for _ in 0..n {
                let focus = focused.then(|| worker.focus(all.len())).flatten();
                let tracked = focus.map_or_else(|| actor.pick(all), |index| &all[index]);
                match worker.rng().below(get + freeze + churn) {
                    lot if lot < get => actor.look_up(tracked),
                    lot if lot < get + freeze => actor.freeze(tracked),
                    _ => actor.churn(tracked),
                }
            }
            if n > 1 {
                actor.look_for_overlap(actor.pick(all));
            }
        });
    }
}

impl Job for Loop<'_> {
    type Output = ();

    fn full<R: Refcount>(self, refcount: &R) {
        match self.1.plan().check {
            true => self.run::<R, true>(refcount),
            false => self.run::<R, false>(refcount),
        }
    }
}
