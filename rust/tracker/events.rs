// SPDX-License-Identifier: GPL-2.0

//! Applies each tracepoint event to its page's record. This code runs in any context, keeps
//! interrupts off while it works on a record, and never allocates.

use super::{
    cpus::Tally,
    findings::Finding,
    state::{Inside, State},
};
use crate::{
    checker::track::{Event, Op, Outcome, Ranking, Record, Role, Rule, View, UNKNOWN_SITE},
    sys::{
        cpu,
        page::Page,
        trace::{Hit, Listener, What},
    },
};

impl Listener for State {
    fn hit(&self, hit: &Hit<'_>) {
        if self.listening.get() == 0 {
            return;
        }
        let found = match hit.what() {
            What::Change(page, op, refs) => self.on_page(page, |inside, record| {
                self.change(inside, hit, page, record, op, refs)
            }),
            What::Read(page) if self.schedule.is_on() => self.on_page(page, |inside, record| {
                self.after_access(inside, hit, page, record)
            }),
            What::Read(_) => None,
            What::AllocatedMovable(page) => self.on_page(page, |_, record| {
                record.allocated_movable();
                None
            }),
            What::Mark(number) => {
                self.at_mark(hit, number);
                None
            }
        };
        if let Some(number) = found {
            self.announce(number);
        }
    }
}

impl State {
    /// Runs `work` on the page's locked record. `work` returns the number of a new finding, which
    /// the caller prints after the lock is dropped.
    #[inline(always)]
    fn on_page(
        &self,
        page: Page,
        work: impl FnOnce(&Inside<'_>, &mut Record) -> Option<usize>,
    ) -> Option<usize> {
        self.enter(|inside| match self.records.get(page.pfn()) {
            Some(lock) => lock.with(inside.irqs, |record| work(inside, record)),
            None => {
                // Device memory, and memory that is not online yet, are not tracked.
                if Page::at(page.pfn()).is_some() {
                    inside.cpu.count(Tally::Dropped);
                }
                None
            }
        })
    }

    #[inline(always)]
    fn change(
        &self,
        inside: &Inside<'_>,
        hit: &Hit<'_>,
        page: Page,
        record: &mut Record,
        op: Op,
        refs: i32,
    ) -> Option<usize> {
        let view = page.view();
        inside.cpu.count(Tally::Events);
        if op == Op::Free && view.count == 0 {
            let outcome = record.freed();
            return self.settle(inside, page, record, &view, outcome);
        }
        let site = self.sites.number(&hit.stack(), true);
        if site == UNKNOWN_SITE {
            inside.cpu.count(Tally::WithoutStack);
        }
        let cpu = inside.irqs.cpu();
        let event = Event {
            op,
            refs,
            site,
            cpu,
        };
        let outcome = record.apply(event, &view, &(self, inside.cpu));
        if self.storming.get() != 0 && view.role != Role::User {
            record.forget();
            return None;
        }
        let found = self.settle(inside, page, record, &view, outcome);
        if found.is_none() && self.schedule.is_on() {
            return self.after_access(inside, hit, page, record);
        }
        found
    }

    /// Acts on the `outcome` of the rules. Returns the number of a new finding, if there is one.
    #[inline(always)]
    pub(super) fn settle(
        &self,
        inside: &Inside<'_>,
        page: Page,
        record: &mut Record,
        view: &View,
        outcome: Outcome,
    ) -> Option<usize> {
        match outcome {
            Outcome::Nothing => {}
            Outcome::Used => self.sites.set_serves_users(record.allocator),
            Outcome::Ended => {
                for (site, _) in record.sums() {
                    inside.cpu.sites[usize::from(site)].clean_frees.count();
                }
            }
            // If the ring is full, leave the low count for a later put or a scan to find.
            Outcome::Short if !inside.cpu.defer(page.pfn()) => record.clear_short(),
            Outcome::Short => {}
            // Memory hotplug initialises the memory map with plain stores, while the pages are
            // offline.
            Outcome::Broke(_) if Page::at(page.pfn()).is_none() => record.forget(),
            Outcome::Broke(rule) => return self.found(rule, page, record, view),
        }
        None
    }

    /// Records that an event has broken `rule`. Returns the finding's number if its cause is new.
    #[cold]
    #[inline(never)]
    fn found(&self, rule: Rule, page: Page, record: &Record, view: &View) -> Option<usize> {
        let finding = Finding {
            rule,
            pfn: page.pfn(),
            view: *view,
            record: *record,
            ranking: Ranking::new(rule, record, view, self, |_| 1),
            task: Some(cpu::task_name()),
            at_ns: cpu::fast_now_ns().saturating_sub(self.began_ns),
        };

        self.findings.add(&finding, &self.sites)
    }
}
