// SPDX-License-Identifier: GPL-2.0

//! Spurious references and delays, which provoke races that almost never happen by themselves.
//!
//! A PFN walker may call `folio_try_get()` on any page at any moment, and `folio_put()` soon after.
//! The tracker makes the same calls: it takes a reference just after an access by other code, and
//! puts it a few accesses later. If that put is the last, the tracker's thread frees the folio,
//! because the interrupted code may hold the LRU lock or the zone lock. To the rest of the kernel
//! this looks like a walker that was preempted inside `folio_put()`.

use super::{
    cpus::Tally,
    state::{Inside, State},
};
use crate::{
    checker::track::{Outcome, Record, Role, Rule},
    engine::Rng,
    sys::{cpu, page::Page, trace::Hit},
    text::track::Settings,
};
use kernel::sync::atomic::Relaxed;

/// A spurious reference lasts for up to this many accesses to its folio.
const LONGEST: u32 = 4;

/// Returns whether to take a spurious reference at a call site's visit with this number.
///
/// Most visits are skipped, so that later accesses to the folio also get a spurious reference. A
/// busy site is chosen less and less often, so that it does not slow the workload down.
fn is_turn(visit: u32) -> bool {
    match visit {
        ..256 => visit % 5 == 0,
        256..8192 => visit % 37 == 0,
        _ => visit % 1021 == 0,
    }
}

impl State {
    /// Restarts the schedule, so that the same settings disturb the same workload in the same way.
    pub(super) fn set_schedule(&self, settings: &Settings, seed: u64) {
        for cpu in &self.cpus {
            cpu.draws.set(0);
            cpu.sites.iter().for_each(|it| it.marked.set(0));
        }
        self.schedule.seed.store(seed, Relaxed);
        self.schedule.every.set(settings.spurious_every);
        self.schedule.marked.set(settings.marked.into());
        self.schedule.delay_us.set(settings.delay_us);
    }

    fn draw(&self, inside: &Inside<'_>) -> Rng {
        let draws = inside.cpu.draws.get();
        inside.cpu.draws.set(draws.wrapping_add(1));
        let stream = u64::from(inside.irqs.cpu()) << 32 | u64::from(draws);
        Rng::new(self.schedule.seed.load(Relaxed), stream)
    }

    /// Returns whether marked code made this access, and [`is_turn`] chooses it.
    fn is_marked_turn(&self, inside: &Inside<'_>, hit: &Hit<'_>) -> bool {
        let stack = hit.stack();
        if !stack.iter().any(|&frame| self.schedule.is_marked(frame)) {
            return false;
        }
        let site = self.sites.number(&stack, false);
        is_turn(inside.cpu.sites[usize::from(site)].marked.count())
    }

    /// Takes, keeps or puts a spurious reference after an access to `page`. Returns the number of a
    /// new finding, if there is one.
    pub(super) fn after_access(
        &self,
        inside: &Inside<'_>,
        hit: &Hit<'_>,
        page: Page,
        record: &mut Record,
    ) -> Option<usize> {
        if record.spurious != 0 {
            return self.age_spurious(inside, page, record);
        }
        if self.schedule.pauses.get() != 0 || !record.may_be_live() || record.unfreed {
            return None;
        }
        let rng = self.draw(inside);
        let marked = self.schedule.marked.get() != 0 && self.is_marked_turn(inside, hit);
        if !marked && !rng.one_in(self.schedule.every.get()) {
            return None;
        }
        let view = page.view();
        let is_walked =
            Page::at(page.pfn()).is_some() && view.role != Role::Exempt && !view.poisoned;
        // The record owns the reference. Queueing the PFN first ensures that the tracker's thread
        // puts the reference if no later access does.
        if is_walked && inside.cpu.defer(page.pfn()) && page.try_get().is_some() {
            record.took_spurious(1 + rng.below(LONGEST) as u8);
            inside.cpu.count(Tally::Spurious);
            if marked {
                inside.cpu.count(Tally::SpuriousMarked);
            }
        }
        None
    }

    /// Counts an access against the record's spurious reference, and puts the reference if it is
    /// due. Returns the number of a new finding, if there is one.
    fn age_spurious(&self, inside: &Inside<'_>, page: Page, record: &mut Record) -> Option<usize> {
        let view = page.view();
        // Mainline does not allow for walkers on a poisoned page. Unpoisoning takes any reference
        // for its own and puts it, so the tracker lets go at once. But it avoids the last put,
        // because soft offlining revives the page from zero before the tracker's thread frees it.
        let is_due = if view.poisoned {
            view.count != 1
        } else {
            record.spurious == 1
        };
        if is_due {
            return self.put_spurious(inside, page, record);
        }
        record.spurious -= u8::from(!view.poisoned);
        None
    }

    /// Puts the record's spurious reference, if it has one. Returns the number of a new finding, if
    /// there is one.
    pub(super) fn put_spurious(
        &self,
        inside: &Inside<'_>,
        page: Page,
        record: &mut Record,
    ) -> Option<usize> {
        if record.spurious == 0 {
            return None;
        }
        let view = page.view();
        if view.count <= 0 || !record.may_be_live() {
            // Other code has put the tracker's reference, or has overwritten the count. A put would
            // do more harm.
            record.spurious = 0;
            let outcome = record.broke_if(true, Rule::SpuriousLost, &view);
            return self.settle(inside, page, record, &view, outcome);
        }
        // SAFETY: `record.spurious` is set only with a reference from `try_get()`, and is cleared
        // below, under the same lock.
        let last = unsafe { page.put_testzero() };
        if last {
            inside.cpu.count(Tally::SpuriousLast);
        }
        let view = page.view();
        let outcome = record.put_spurious(last, &view);
        // If a rule was broken, the folio may still be in use. Leaking it is safer than freeing it.
        record.unfreed &= !matches!(outcome, Outcome::Broke(_));
        self.settle(inside, page, record, &view, outcome)
    }

    /// Counts a hit of the mark, and sometimes delays the marked function.
    pub(super) fn at_mark(&self, hit: &Hit<'_>, number: usize) {
        let delay = self.enter(|inside| {
            if inside.cpu.marks.get(number)?.count() == 0 {
                let frame = hit.stack()[0];
                if !self.schedule.is_marked(frame) {
                    self.schedule.add_function(frame);
                }
            }
            let longest = self.schedule.delay_us.get();
            if longest == 0 || self.schedule.pauses.get() != 0 {
                return None;
            }
            // The chance of a delay falls as the hits grow, so that a hot function is not delayed
            // much more than a cold function.
            let (rng, hits) = (self.draw(inside), inside.cpu.marks[number].get());
            rng.one_in(4 + hits / 32).then(|| {
                inside.cpu.count(Tally::Delays);
                1 + rng.below(longest)
            })
        });
        if let Some(microseconds) = delay {
            cpu::delay_us(microseconds);
        }
    }
}
