// SPDX-License-Identifier: GPL-2.0

//! `lookup`: [`crate::protocol::lookup`] on an XArray of real folios.
//!
//! Slots come in pairs. A pair has folios of its own, and a *large* one fills both of its slots.

mod change;
pub(crate) mod contract;
mod costs;
mod free;
mod hazards;
mod limbo;
mod timed;
mod unseen;
mod view;

use super::{
    boxed, first_missing,
    pattern::{self, Cursor, Writes, PATTERN, WRITE_EVERY},
    pool::{Pool, TrackedFolio, REMOVED},
    Created, Needs, Row, Workload, SCALED_POOL_KEYS,
};
use crate::{
    checker::Counter,
    engine::{Removal, Worker},
    plan::{keys, refuse, Plan, Refusal},
    protocol::lookup::{self, Cache, Scheme},
    refcount::{Probed, ProtocolId},
    sys::{counters::Counters, cpu, locks::RwLock, slots::Slots},
};
use contract::{Departure, Pair};
use costs::Costs;
use hazards::Hazard;
use kernel::{page::PAGE_SIZE, prelude::*, sync::atomic::Relaxed};
use limbo::Limbo;
use view::{Page, View};

keys! {
    struct Own {
        spares: usize = 0, Number(0, 1 << 20),
            "how many folios may wait for a grace period under rcu_free; 0 picks a number";
    }
}

pub(super) const ROW: Row = Row {
    name: "lookup",
    help: "plain, locking and gang lookups in an XArray race with removal, splits and reuse",
    needs: Needs::Lookup,
    keys: &[SCALED_POOL_KEYS, PATTERN, WRITE_EVERY, Own::KEYS],
    create,
};

/// A pair's share of the XArray's nodes, roughly.
const NODE_BYTES_PER_PAIR: usize = 20;

/// The default of `spares`. A checked run wants folios back soon, and a timed one wants to outlast
/// an ordinary grace period.
const CHECKED_SPARE_BYTES: usize = 1 << 20;
const TIMED_SPARE_BYTES: usize = 64 << 20;
const FEWEST_SPARES_PER_PAIR: usize = 4;

struct Lookup {
    scheme: Scheme,
    /// Whether the run judges each lookup.
    check: bool,
    slots: Slots,
    tree_lock: Pin<KBox<RwLock>>,
    hazards: KVVec<Hazard>,
    limbo: Limbo,
    pairs: KVVec<Pair>,
    /// For each folio of the pool.
    departures: KVVec<Departure>,
    /// One for each slot, and if anything changes, one to migrate to and the spares.
    folios_per_pair: usize,
    /// The number of a pair's folios that may wait for a grace period.
    spares: usize,
    costs: Costs,
    pool: Pool,
}

fn filled<T>(count: usize, make: impl Fn() -> T) -> Result<KVVec<T>> {
    let mut all = KVVec::with_capacity(count, GFP_KERNEL)?;
    (0..count).try_for_each(|_| all.push(make(), GFP_KERNEL))?;
    Ok(all)
}

fn spares_per_pair(plan: &Plan, pairs: usize) -> Result<usize, Refusal> {
    let spares = match (plan.protocol, Own::of(&plan.params).spares) {
        (ProtocolId::RcuFree, 0) if plan.check => (CHECKED_SPARE_BYTES / PAGE_SIZE) >> plan.order,
        (ProtocolId::RcuFree, 0) => (TIMED_SPARE_BYTES / PAGE_SIZE) >> plan.order,
        (ProtocolId::RcuFree, spares) => spares,
        (_, 0) => return Ok(0),
        (other, _) => refuse!(
            "'spares': not a key of protocol {}; it is for rcu_free",
            other.name()
        ),
    };
    Ok((spares / pairs.max(1)).max(FEWEST_SPARES_PER_PAIR))
}

fn create(plan: &Plan) -> Created {
    let count = plan.folios.div_ceil(2);
    pattern::check(plan, 2 * count)?;
    let scheme = match plan.protocol {
        ProtocolId::NoNewRefs => Scheme::NoNewRefs,
        ProtocolId::TreeLock => Scheme::TreeLock,
        ProtocolId::Hazard => Scheme::Hazard,
        ProtocolId::RcuFree => Scheme::RcuFree,
        _ => Scheme::Freeze,
    };
    let spares = spares_per_pair(plan, count)?;
    let changes = Writes::of(&plan.params).write_every != 0;
    let folios_per_pair = if changes { 3 + spares } else { 2 };
    let folios = count * folios_per_pair;
    let pool = Pool::new(plan, folios)?;

    // A pause point that yields would sleep inside a read-side section.
    let sleepable = scheme == Scheme::RcuFree && plan.yield_every != 0;
    boxed(Lookup {
        scheme,
        check: plan.check,
        slots: Slots::new(2 * count)?,
        tree_lock: KBox::pin_init(RwLock::new(), GFP_KERNEL)?,
        hazards: Hazard::for_each_of(plan.threads)?,
        limbo: Limbo::new(folios, plan.threads, sleepable)?,
        pairs: filled(count, Pair::new)?,
        departures: filled(folios, Departure::new)?,
        folios_per_pair,
        spares,
        costs: Costs::new(folios, plan.threads)?,
        pool: if changes { pool.recycled() } else { pool },
    })
}

impl Lookup {
    fn slot_count(&self) -> usize {
        2 * self.pairs.len()
    }

    fn folios_of(&self, pair: usize) -> &[TrackedFolio] {
        &self.pool.all[pair * self.folios_per_pair..][..self.folios_per_pair]
    }

    /// What counts a plain lookup that found a folio.
    fn hit_counter(&self) -> Counter {
        match self.scheme {
            Scheme::Hazard | Scheme::RcuFree => Counter::Reads,
            _ => Counter::Gets,
        }
    }

    /// Runs `work` on the slow path with pause points, which all but timed lookups use.
    #[inline(always)]
    fn probed(&self, worker: &Worker<'_>, work: impl FnOnce(&View<'_, Probed<'_>, true>)) {
        worker.probed(|refcount| work(&View::new(self, worker, refcount)));
    }

    #[inline(never)]
    fn change(&self, worker: &Worker<'_>, index: usize) {
        self.throttle(worker, index / 2);
        self.probed(worker, |view| view.change(index));
    }

    fn checked(&self, worker: &Worker<'_>) {
        let mut cursor = Cursor::new(worker, self.slot_count());
        // Locking lookups can form a convoy, in which a batch outlasts the run by far.
        let every = if worker.plan().is_probed() { 1 } else { 16 };
        let goes_on =
            |done: &u32| !worker.has_ended() && (done % every != every - 1 || !worker.is_over());
        self.probed(worker, |view| {
            worker.drive(|n| {
                for _ in (0..n).take_while(goes_on) {
                    if let Some(victim) = cursor.victim() {
                        self.change(worker, victim);
                    }
                    view.look_up(cursor.advance());
                }
                self.free_due(worker);
            });
        });
    }
}

impl Workload for Lookup {
    fn prepare(&self, controller: &Worker<'_>) {
        self.pool.adopt(controller);
        self.probed(controller, |view| {
            for pair in 0..self.pairs.len() {
                for (slot, tracked) in self.folios_of(pair).iter().enumerate() {
                    let page = Page::new(pair, tracked);
                    self.label(page, slot);
                    if slot < 2 {
                        tracked.slot.store(1 << slot, Relaxed);
                        lookup::insert(view, page);
                    } else {
                        tracked.link.store(REMOVED, Relaxed);
                        if view.put(page) {
                            view.free(page);
                        }
                    }
                }
                cpu::cond_resched();
            }
        });
        // Freeing the spares was no part of the storm.
        controller.counters().clear();
    }

    fn work(&self, worker: &Worker<'_>) {
        match worker.plan().check {
            true => self.checked(worker),
            false => self.timed(worker),
        }
        self.free_rest(worker);
    }

    fn settle(&self, controller: &Worker<'_>) {
        self.pool.settle(controller);
    }

    fn missing_race(&self, totals: &Counters) -> Option<&'static str> {
        if self.folios_per_pair == 2 {
            return Some("with write_every=0 no slot changes");
        }
        let under = |scheme| self.scheme == scheme;
        let (locked, hazard) = (under(Scheme::TreeLock), under(Scheme::Hazard));
        first_missing([
            (
                locked,
                totals.any(Counter::FailedFreezes),
                "no removal found a lookup's reference",
            ),
            (
                !locked,
                totals.any(Counter::RechecksFailed),
                "no slot changed between a lookup's read and its recheck",
            ),
            // With a holder on every folio, only truncations happen.
            (!locked, totals.any(Counter::Splits), "no folio was split"),
            (
                hazard || under(Scheme::RcuFree),
                totals.any(Counter::ReadsRefused),
                "no read without a reference raced with a freeze",
            ),
            (
                hazard,
                totals.any(Counter::HazardsMet),
                "no freeze found a hazard pointer",
            ),
            (
                hazard,
                totals.any(Counter::HazardWaits),
                "no free had to wait for a hazard pointer",
            ),
            (
                under(Scheme::RcuFree) && self.check,
                totals.any(Counter::LateReads),
                "no read outlasted its folio's last reference",
            ),
        ])
    }

    fn removal(&self) -> Option<Removal> {
        Some(self.costs.summary())
    }

    fn memory_bytes(&self) -> u64 {
        let own = size_of_val(&*self.pairs)
            + self.pairs.len() * NODE_BYTES_PER_PAIR
            + size_of_val(&*self.departures)
            + size_of_val(&*self.hazards)
            + self.limbo.memory_bytes()
            + self.costs.memory_bytes();
        self.pool.memory_bytes() + own as u64
    }
}
