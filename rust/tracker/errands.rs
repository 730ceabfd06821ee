// SPDX-License-Identifier: GPL-2.0

//! The tracker's thread, which does what cannot be done inside a tracepoint.
//!
//! It puts spurious references that no later access has ended, and frees the folios whose last put
//! was one of those. It also confirms counts that looked too low. The kernel sometimes maps a folio
//! before it adds the references, so a count is wrong only if it stays too low, with no event,
//! while every CPU leaves the section that it was in.

use super::state::State;
use crate::{
    checker::track::Rule,
    sys::{
        cpu::{sleep_ns, NSEC_PER_MSEC},
        grace::Grace,
        kthread::Service,
    },
};

const BUSY_PERIOD_NS: u64 = 2 * NSEC_PER_MSEC;
const IDLE_PERIOD_NS: u64 = 10 * NSEC_PER_MSEC;
const MOST_DOUBTS: usize = 32;
/// Grace periods that a low count must outlast. A folio's lock may be held by a sleeper.
const LOOKS: u32 = 2;
const LOOKS_IF_LOCKED: u32 = 50;

/// A folio whose count has looked too low.
#[derive(Clone, Copy)]
struct Doubt {
    pfn: usize,
    sequence: u8,
    looks: u32,
    /// The grace period that must end before the next look.
    cookie: usize,
}

impl State {
    /// Returns whether the folio's count is in doubt.
    fn run_errand(&self, pfn: usize) -> bool {
        let done = self.enter(|inside| {
            self.with_record(inside, pfn, |page, record| {
                let found = self.put_spurious(inside, page, record);
                let unfreed = core::mem::take(&mut record.unfreed).then_some(page);
                Some((found, unfreed, record.awaits_confirmation()))
            })
        });
        let (found, unfreed, in_doubt) = done.unwrap_or_default();
        if let Some(number) = found {
            self.announce(number);
        }
        if let Some(page) = unfreed {
            // SAFETY: `unfreed` is set only when the tracker's put was the last, and we took it.
            unsafe { page.destroy() };
        }
        in_doubt
    }

    /// Leaves no spurious reference that was taken before the call. May sleep.
    pub(super) fn put_all_spurious(&self) {
        for pfn in self.cpus.iter().flat_map(|cpu| cpu.take_errands()) {
            if self.run_errand(pfn) {
                self.acquit(pfn);
            }
        }
    }

    /// A later put or a scan will find the count too low again, if it is.
    fn acquit(&self, pfn: usize) {
        self.enter(|inside| {
            self.with_record(inside, pfn, |_, record| {
                record.acquit();
                Some(())
            })
        });
    }

    /// Gives the doubt back if it is not settled yet.
    fn look_again(&self, doubt: Doubt, grace: &Grace) -> Option<Doubt> {
        let mut found = None;
        let left = self.enter(|inside| {
            self.with_record(inside, doubt.pfn, |page, record| {
                let view = page.view();
                if !record.awaits_confirmation() {
                    return None;
                }
                if !record.is_short(&view) {
                    record.acquit();
                    return None;
                }
                let unchanged = record.sequence == doubt.sequence;
                let looks = if unchanged { doubt.looks + 1 } else { 1 };
                if looks <= if view.locked { LOOKS_IF_LOCKED } else { LOOKS } {
                    return Some((record.sequence, looks));
                }
                let outcome = record.broke_if(true, Rule::BelowAccounted, &view);
                found = self.settle(inside, page, record, &view, outcome);
                None
            })
        });
        if let Some(number) = found {
            self.announce(number);
        }
        left.map(|(sequence, looks)| Doubt {
            pfn: doubt.pfn,
            sequence,
            looks,
            cookie: grace.start(),
        })
    }
}

impl Service for State {
    fn serve(&self, should_stop: &dyn Fn() -> bool) {
        let grace = Grace::rcu();
        let mut doubts = [None; MOST_DOUBTS];
        while !should_stop() {
            for pfn in self.cpus.iter().flat_map(|cpu| cpu.take_errands()) {
                if !self.run_errand(pfn) {
                    continue;
                }
                let doubt = Doubt {
                    pfn,
                    sequence: 0,
                    looks: 0,
                    cookie: 0,
                };
                match doubts.iter_mut().find(|it| it.is_none()) {
                    Some(place) => *place = self.look_again(doubt, &grace),
                    None => self.acquit(pfn),
                }
            }
            for place in &mut doubts {
                if let Some(doubt) = place.filter(|it: &Doubt| grace.has_passed(it.cookie)) {
                    *place = self.look_again(doubt, &grace);
                }
            }
            let is_busy = self.schedule.is_on() || doubts.iter().any(Option::is_some);
            sleep_ns(if is_busy {
                BUSY_PERIOD_NS
            } else {
                IDLE_PERIOD_NS
            });
        }
    }
}
