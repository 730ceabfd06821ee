// SPDX-License-Identifier: GPL-2.0

//! Freeing a folio, at once or after a grace period.

use super::{view::Page, Lookup};
use crate::{checker::Counter, engine::Worker, protocol::lookup::Scheme};
use kernel::sync::atomic::Relaxed;

impl Lookup {
    #[inline(never)]
    pub(super) fn free(&self, worker: &Worker<'_>, page: Page<'_>) {
        let tracked = self.tracked(page).map(|(_, tracked)| tracked);
        if let Some(tracked) = tracked {
            self.costs.free(worker, tracked.index);
        }
        let guess = tracked.unwrap_or(&self.folios_of(page.pair)[0]);
        self.pool.free(worker, guess, page.folio, None, None);
    }

    #[inline(never)]
    pub(super) fn free_after_grace(&self, worker: &Worker<'_>, page: Page<'_>) {
        match self.tracked(page) {
            Some((_, tracked)) if !self.limbo.holds(tracked.index) => {
                self.pairs[page.pair].in_limbo.add(1, Relaxed);
                self.limbo.push(worker.id, tracked.index);
            }
            // Only a bug frees a folio twice. Free it directly, so that the checker reports that.
            _ => self.free(worker, page),
        }
    }

    fn free_oldest(&self, worker: &Worker<'_>, counted: bool) {
        let Some(index) = self.limbo.pop(worker.id) else {
            return;
        };
        if !counted {
            self.costs.forget(index);
        }
        let pair = index / self.folios_per_pair;
        self.free(worker, Page::new(pair, &self.pool.all[index]));
        self.pairs[pair].in_limbo.fetch_sub(1, Relaxed);
    }

    /// Frees those of this thread's folios whose grace period has passed.
    #[inline(never)]
    pub(super) fn free_due(&self, worker: &Worker<'_>) {
        if self.limbo.is_due(worker.id) {
            self.costs.charge(worker, 0, || {
                while self.limbo.is_due(worker.id) {
                    self.free_oldest(worker, true);
                }
            });
        }
    }

    /// Sleeps through a grace period, and frees all of this thread's folios.
    fn free_all(&self, worker: &Worker<'_>, counted: bool) {
        self.limbo.grace.expedite();
        while !self.limbo.is_empty(worker.id) {
            self.free_oldest(worker, counted);
        }
    }

    /// Holds a remover back while the pair has no spare folios. Else its slots would stand empty,
    /// and lookups would seem the faster for it.
    pub(super) fn throttle(&self, worker: &Worker<'_>, pair: usize) {
        if self.scheme == Scheme::RcuFree && self.pairs[pair].in_limbo.load(Relaxed) >= self.spares
        {
            worker.counters().bump(Counter::GraceWaits);
            self.costs.charge(worker, 0, || self.free_all(worker, true));
        }
    }

    /// Frees the folios of a thread that is ending. These frees are expedited, so they are left out
    /// of the timings.
    pub(super) fn free_rest(&self, worker: &Worker<'_>) {
        if !self.limbo.is_empty(worker.id) {
            self.free_all(worker, false);
        }
    }
}
