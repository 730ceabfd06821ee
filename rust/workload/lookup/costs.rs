// SPDX-License-Identifier: GPL-2.0

//! Times what removers do, and how long a folio that has left its slots stays unfreed.

use super::filled;
use crate::{
    engine::{latency::TickRate, Removal, Spans, Worker},
    sys::cpu,
};
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// [`Spans`] in ticks, with one writer.
struct Sum {
    count: Atomic<u64>,
    total: Atomic<u64>,
    max: Atomic<u64>,
}

impl Sum {
    fn new() -> Self {
        Self {
            count: Atomic::new(0),
            total: Atomic::new(0),
            max: Atomic::new(0),
        }
    }

    fn add(&self, count: u64, total: u64, max: u64) {
        self.count.store(self.count.load(Relaxed) + count, Relaxed);
        let total = self.total.load(Relaxed).saturating_add(total);
        self.total.store(total, Relaxed);
        self.max.store(self.max.load(Relaxed).max(max), Relaxed);
    }
}

#[repr(align(128))]
struct PerThread {
    remover: Sum,
    unfreed: Sum,
    /// How often the thread has read the clock.
    readings: Atomic<u64>,
}

/// Folios are known by their index in the pool.
pub(super) struct Costs {
    threads: KVVec<PerThread>,
    /// For each folio, the tick at which it left its slots, or 0.
    left_at: KVVec<Atomic<u64>>,
    /// What reading the clock takes. It is left out of every span.
    reading: u64,
    rate: TickRate,
}

impl Costs {
    pub(super) fn new(folios: usize, threads: usize) -> Result<Self> {
        let reading = |_| {
            let before = cpu::ticks();
            cpu::ticks().saturating_sub(before)
        };
        Ok(Self {
            threads: filled(threads, || PerThread {
                remover: Sum::new(),
                unfreed: Sum::new(),
                readings: Atomic::new(0),
            })?,
            left_at: filled(folios, || Atomic::new(0))?,
            reading: (0..16).map(reading).min().unwrap_or(0),
            rate: TickRate::new(),
        })
    }

    pub(super) fn memory_bytes(&self) -> usize {
        size_of_val(&*self.threads) + size_of_val(&*self.left_at)
    }

    /// The clock, and how often this thread has read it.
    fn now(&self, worker: &Worker<'_>) -> (u64, u64) {
        let readings = &self.threads[worker.id].readings;
        readings.store(readings.load(Relaxed) + 1, Relaxed);
        (cpu::ticks(), readings.load(Relaxed))
    }

    /// Runs `work`, which makes this many `removals`, and adds its duration to the cost of
    /// removals.
    pub(super) fn charge<T>(
        &self,
        worker: &Worker<'_>,
        removals: u64,
        work: impl FnOnce() -> T,
    ) -> T {
        let (began, first) = self.now(worker);
        let result = work();
        let (ended, last) = self.now(worker);
        let clock = (last - first).saturating_mul(self.reading);
        let took = ended.saturating_sub(began).saturating_sub(clock);
        if worker.is_counting() {
            self.threads[worker.id].remover.add(removals, took, took);
        }
        result
    }

    pub(super) fn leave(&self, worker: &Worker<'_>, folio: usize) {
        self.left_at[folio].store(self.now(worker).0, Relaxed);
    }

    /// Keeps the folio's free out of the figures.
    pub(super) fn forget(&self, folio: usize) {
        self.left_at[folio].store(0, Relaxed);
    }

    /// Call it before the folio can be allocated again.
    pub(super) fn free(&self, worker: &Worker<'_>, folio: usize) {
        let left_at = self.left_at[folio].load(Relaxed);
        self.forget(folio);
        if left_at != 0 && worker.is_counting() {
            let took = self.now(worker).0.saturating_sub(left_at);
            let took = took.saturating_sub(self.reading);
            self.threads[worker.id].unfreed.add(1, took, took);
        }
    }

    pub(super) fn summary(&self) -> Removal {
        let to_ns = self.rate.converter();
        let spans = |pick: fn(&PerThread) -> &Sum| {
            let all = Sum::new();
            for sum in self.threads.iter().map(pick) {
                let [count, total, max] =
                    [&sum.count, &sum.total, &sum.max].map(|n| n.load(Relaxed));
                all.add(count, total, max);
            }
            let count = all.count.load(Relaxed);
            Spans {
                count,
                mean_ns: to_ns(all.total.load(Relaxed).checked_div(count).unwrap_or(0)),
                max_ns: to_ns(all.max.load(Relaxed)),
            }
        };
        Removal {
            remover: spans(|thread| &thread.remover),
            unfreed: spans(|thread| &thread.unfreed),
        }
    }
}
