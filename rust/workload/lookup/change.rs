// SPDX-License-Identifier: GPL-2.0

//! What happens to a pair of slots: truncation, reclaim, migration, splits and reuse.

use super::view::{Page, View, BOTH, FIRST, SECOND};
use crate::{
    checker::Counter,
    protocol::{
        lookup::{self, Cache, Scheme},
        planted::lookup::TamperedCache,
    },
    refcount::Probed,
    workload::{actor::Actor, pool::REMOVED},
};
use kernel::sync::atomic::Relaxed;

impl<'a> View<'a, Probed<'_>, true> {
    /// Makes one change around slot `index`, unless another thread is changing its pair.
    pub(super) fn change(&self, index: usize) {
        let (pair, rng) = (index / 2, self.worker.rng());
        self.tree.pairs[pair].change(|| {
            if let Some(page) = self.tenant(index) {
                match rng.below(4) {
                    0 => self.truncate(index),
                    1 => [index, index ^ 1]
                        .into_iter()
                        .for_each(|i| self.truncate(i)),
                    2 => {
                        let done = self.remove(|cache| lookup::replace(cache, page, None));
                        self.count_outcome(done, Counter::Reclaims);
                    }
                    _ => self.move_out(index, page),
                }
            }
            // Mostly at once, so that a page can be back in its slot before a lookup's get.
            for index in [index, index ^ 1] {
                if !rng.one_in(8) {
                    self.refill(index);
                }
            }
        });
    }

    /// Makes one removal, and adds its duration to the cost of removals.
    fn remove<T>(&self, removal: impl FnOnce(&TamperedCache<'_, Self>) -> T) -> T {
        let cache = self.tampered();
        self.tree.costs.charge(self.worker, 1, || removal(&cache))
    }

    fn tenant(&self, index: usize) -> Option<Page<'a>> {
        self.load(self.walk(index))
    }

    fn truncate(&self, index: usize) {
        if let Some(page) = self.tenant(index) {
            self.remove(|cache| lookup::truncate(cache, page));
            self.tick(Counter::Truncations);
        }
    }

    /// Counts a change that needed the folio to itself.
    fn count_outcome(&self, done: bool, counter: Counter) {
        if done {
            self.tick(Counter::Freezes);
        }
        self.tick(if done {
            counter
        } else {
            Counter::FailedFreezes
        });
    }

    /// Migrates `page`, or more often splits it if it is large.
    fn move_out(&self, index: usize, page: Page<'a>) {
        let large = self.span(page).len() == 2;
        let split = large && !self.worker.rng().one_in(4);
        let slots = match large {
            true if split => SECOND,
            true => BOTH,
            false => FIRST << (index % 2),
        };
        let Some(new) = self.allocate(index / 2, slots) else {
            return;
        };
        let done = self.remove(|cache| match split {
            true => lookup::split(cache, page, new),
            false => lookup::replace(cache, page, Some(new)),
        });
        self.count_outcome(
            done,
            if split {
                Counter::Splits
            } else {
                Counter::Migrations
            },
        );
        if !done {
            self.discard(new);
        }
    }

    /// Drops a page that never was in a slot.
    fn discard(&self, page: Page<'a>) {
        if let Some((_, tracked)) = self.tree.tracked(page) {
            tracked.link.store(REMOVED, Relaxed);
            self.tree.departures[tracked.index].record(&self.tree.pairs[page.pair]);
        }
        lookup::put(&self.tampered(), page);
    }

    fn refill(&self, index: usize) {
        if self.tenant(index).is_some() {
            return;
        }
        let large = self.tenant(index ^ 1).is_none() && self.worker.rng().one_in(2);
        let slots = if large { BOTH } else { FIRST << (index % 2) };
        if let Some(page) = self.allocate(index / 2, slots) {
            lookup::insert(self, page);
            if large {
                self.tick(Counter::LargeFolios);
            }
        }
    }

    /// A live page that belongs in `slots`, unless lookups keep all of the pair's from being free.
    fn allocate(&self, pair: usize, slots: u32) -> Option<Page<'a>> {
        let actor = Actor::<_, true>::new(self.refcount, self.worker, &self.tree.pool);
        let (folios, next) = (self.tree.folios_of(pair), &self.tree.pairs[pair].next_place);
        let first = next.load(Relaxed);
        let mut places = Iterator::chain(first..folios.len(), 0..first);
        let place = places.find(|&place| actor.allocate(&folios[place], || slots).is_some())?;
        if self.scheme() == Scheme::RcuFree {
            // Folios leave limbo in the order in which they came.
            next.store(place + 1, Relaxed);
        }
        let tracked = &folios[place];
        tracked.link.store(0, Relaxed);
        self.tree.departures[tracked.index].cancel();
        Some(Page::new(pair, tracked))
    }
}
