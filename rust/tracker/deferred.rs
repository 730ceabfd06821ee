// SPDX-License-Identifier: GPL-2.0

//! The tracker's thread, which does the work that cannot be done inside a tracepoint.
//!
//! The thread puts the spurious references that no later access has put, and frees a folio if such
//! a put was its last. It also confirms counts that looked too low. The kernel sometimes maps a
//! folio before it adds the references, so a count is reported only if it stays too low, with no
//! further event, for several RCU grace periods.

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
const MAX_LOW_COUNTS: usize = 32;
/// The number of grace periods for which a count must stay too low. A locked folio gets more,
/// because the holder of its lock may be sleeping.
const GRACE_PERIODS: u32 = 2;
const GRACE_PERIODS_IF_LOCKED: u32 = 50;

/// A folio whose count looked too low, and has yet to be confirmed.
#[derive(Clone, Copy)]
struct LowCount {
    pfn: usize,
    sequence: u8,
    checks: u32,
    /// The cookie of the grace period that must end before the next check.
    cookie: usize,
}

impl State {
    /// Puts the spurious reference to `pfn`, if there is one, and frees the folio if the tracker's
    /// put was the last. Returns whether the folio has a low count to confirm.
    fn run_deferred(&self, pfn: usize) -> bool {
        let done = self.enter(|inside| {
            self.with_record(inside, pfn, |page, record| {
                let found = self.put_spurious(inside, page, record);
                let unfreed = core::mem::take(&mut record.unfreed).then_some(page);
                Some((found, unfreed, record.awaits_confirmation()))
            })
        });
        let (found, unfreed, is_low) = done.unwrap_or_default();
        if let Some(number) = found {
            self.announce(number);
        }
        if let Some(page) = unfreed {
            // SAFETY: `record.unfreed` is set only when the tracker's put was the last. This call
            // cleared it under the record's lock, so nothing else frees the folio.
            unsafe { page.destroy() };
        }
        is_low
    }

    /// Puts every spurious reference that was taken before this call. May sleep.
    pub(super) fn put_all_spurious(&self) {
        for pfn in self.cpus.iter().flat_map(|cpu| cpu.take_deferred()) {
            if self.run_deferred(pfn) {
                self.clear_short(pfn);
            }
        }
    }

    /// Gives up on confirming a low count. If the count is really too low, a later put or a scan
    /// finds that again.
    fn clear_short(&self, pfn: usize) {
        self.enter(|inside| {
            self.with_record(inside, pfn, |_, record| {
                record.clear_short();
                Some(())
            })
        });
    }

    /// Checks a low count again, and reports it if it has lasted long enough. Returns the entry to
    /// check after the next grace period, or `None` if the matter is decided.
    fn recheck(&self, low: LowCount, grace: &Grace) -> Option<LowCount> {
        let mut found = None;
        let left = self.enter(|inside| {
            self.with_record(inside, low.pfn, |page, record| {
                let view = page.view();
                if !record.awaits_confirmation() {
                    return None;
                }
                if !record.is_short(&view) {
                    record.clear_short();
                    return None;
                }
                let unchanged = record.sequence == low.sequence;
                let checks = if unchanged { low.checks + 1 } else { 1 };
                if checks
                    <= if view.locked {
                        GRACE_PERIODS_IF_LOCKED
                    } else {
                        GRACE_PERIODS
                    }
                {
                    return Some((record.sequence, checks));
                }
                let outcome = record.broke_if(true, Rule::BelowAccounted, &view);
                found = self.settle(inside, page, record, &view, outcome);
                None
            })
        });
        if let Some(number) = found {
            self.announce(number);
        }
        left.map(|(sequence, checks)| LowCount {
            pfn: low.pfn,
            sequence,
            checks,
            cookie: grace.start(),
        })
    }
}

impl Service for State {
    fn serve(&self, should_stop: &dyn Fn() -> bool) {
        let grace = Grace::rcu();
        let mut low_counts = [None; MAX_LOW_COUNTS];
        while !should_stop() {
            for pfn in self.cpus.iter().flat_map(|cpu| cpu.take_deferred()) {
                if !self.run_deferred(pfn) {
                    continue;
                }
                let low = LowCount {
                    pfn,
                    sequence: 0,
                    checks: 0,
                    cookie: 0,
                };
                match low_counts.iter_mut().find(|it| it.is_none()) {
                    Some(place) => *place = self.recheck(low, &grace),
                    None => self.clear_short(pfn),
                }
            }
            for place in &mut low_counts {
                if let Some(low) = place.filter(|it: &LowCount| grace.has_passed(it.cookie)) {
                    *place = self.recheck(low, &grace);
                }
            }
            let is_busy = self.schedule.is_on() || low_counts.iter().any(Option::is_some);
            sleep_ns(if is_busy {
                BUSY_PERIOD_NS
            } else {
                IDLE_PERIOD_NS
            });
        }
    }
}
