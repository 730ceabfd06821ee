// SPDX-License-Identifier: GPL-2.0

//! What the engine asks of a workload.

use super::Worker;
use crate::sys::counters::Counters;

/// Statistics of a set of durations.
pub(crate) struct Spans {
    pub(crate) count: u64,
    pub(crate) mean_ns: u64,
    pub(crate) max_ns: u64,
}

/// What a lookup scheme costs in removal time, and in memory that stays unfreed.
pub(crate) struct Removal {
    /// Each attempt to truncate, reclaim, migrate or split.
    pub(crate) remover: Spans,
    /// For each folio, from leaving its slots to being free.
    pub(crate) unfreed: Spans,
}

pub(crate) trait Workload: Send + Sync {
    /// Runs before any thread does.
    fn prepare(&self, _controller: &Worker<'_>) {}

    /// One thread's whole run. The loop is inside, so that it makes no indirect call.
    fn work(&self, worker: &Worker<'_>);

    /// One operation in interrupt context, if the workload takes `irq_us`.
    fn interrupt(&self, _worker: &Worker<'_>) {}

    /// Makes the final checks, after every thread has ended.
    fn settle(&self, controller: &Worker<'_>);

    /// Returns a description of the race that the workload exists for, if that race never happened.
    fn missing_race(&self, totals: &Counters) -> Option<&'static str>;

    /// How many times each of the things that [`Self::missing_race`] asks for must happen.
    fn often(&self) -> u64 {
        32
    }

    /// Returns the cost of removals, if the workload measures it.
    fn removal(&self) -> Option<Removal> {
        None
    }

    fn memory_bytes(&self) -> u64;
}
