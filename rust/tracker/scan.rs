// SPDX-License-Identifier: GPL-2.0

//! The scan for leaks, which runs while nothing is working on the folios.
//!
//! A reference in a per-CPU batch looks like a leak. So does a reference that a daemon holds
//! briefly, or that a journal holds until its next commit. A scan therefore makes several passes,
//! drains the batches and syncs the file systems. It reports a folio only if the folio fails
//! several passes with no event in between.

use super::{findings::Finding, state::State};
use crate::{
    checker::track::{Ranking, Record, Rule, View},
    sys::{
        cpu::{self, NSEC_PER_MSEC},
        memory,
        page::Page,
    },
    util::sort_by_key,
};
use core::cmp::Reverse;
use kernel::prelude::*;

/// The pause before each pass. A scan ends at the first pass that finds nothing.
const PAUSES_MS: [u64; 5] = [0, 20, 100, 300, 600];
/// The number of consecutive passes that a folio must fail to be reported.
const FAILED_PASSES: u8 = 3;
const MOST_CAUSES: usize = 12;
const MOST_SYNCS: usize = 16;

/// The folios that have the same cause, and one example of them.
pub(super) struct Group {
    pub(super) example: Finding,
    pub(super) folios: u64,
}

#[derive(Default)]
pub(super) struct Scan {
    /// The groups, with the largest first.
    pub(super) groups: KVVec<Group>,
    /// The number of folios whose causes did not fit in `groups`.
    pub(super) ungrouped: u64,
}

impl State {
    fn at_rest(&self, page: Page, record: &Record) -> Option<(Rule, View)> {
        let view = record.is_touched().then(|| page.view())?;
        let rule = record.at_rest(&view, self.sites.serves_users(record.allocator))?;
        Some((rule, view))
    }

    /// Suppresses reports on the folios that were held before the tracker started. May sleep.
    pub(super) fn suppress_held_folios(&self) {
        memory::drain_batches();
        self.walk(|page, record| record.suppress_if_held(&page.view()));
    }

    /// Makes one pass over all pages, and returns whether any folio breaks a rule.
    fn scan_pass(&self) -> bool {
        let mut is_wrong = false;
        // The allocation site tells one file system from another, so it is enough to sync for one
        // folio of each site.
        let mut cached = [None; MOST_SYNCS];
        memory::drain_batches();
        self.walk(|page, record| {
            let Some((_, view)) = self.at_rest(page, record) else {
                record.failed_passes = 0;
                return;
            };
            is_wrong = true;
            record.failed_passes = record.failed_passes.saturating_add(1);
            if view.page_cache && record.failed_passes == 1 {
                let fits =
                    |it: &&mut Option<_>| it.is_none_or(|(site, _)| site == record.allocator);
                if let Some(place) = cached.iter_mut().find(fits) {
                    *place = Some((record.allocator, page.pfn()));
                }
            }
        });
        let pages = cached.iter().flatten().filter_map(|it| Page::at(it.1));
        pages.for_each(Page::sync_its_file_systems);
        is_wrong
    }

    fn for_each_faulty(&self, mut visit: impl FnMut(Page, &Record, Rule, View)) {
        self.walk(|page, record| {
            let verdict =
                (record.failed_passes >= FAILED_PASSES).then(|| self.at_rest(page, record));
            if let Some((rule, view)) = verdict.flatten() {
                visit(page, record, rule, view);
            }
        });
    }

    /// Scans for leaks. The caller must have paused the spurious references. May sleep.
    pub(super) fn scan(&self) -> Result<Scan> {
        let stays_wrong = PAUSES_MS.iter().all(|pause| {
            cpu::sleep_ns(pause * NSEC_PER_MSEC);
            self.scan_pass()
        });
        if !stays_wrong {
            return Ok(Scan::default());
        }
        let mut faulty = memory::table(self.sites.capacity(), || 0_u32)?;
        self.for_each_faulty(|_, record, _, _| {
            for (site, _) in record.sums() {
                faulty[usize::from(site)] = faulty[usize::from(site)].saturating_add(1);
            }
        });
        // Group by site first. That avoids a symbol lookup for most of the folios.
        let mut by_site = KVVec::with_capacity(16 * MOST_CAUSES, GFP_KERNEL)?;
        let mut scan = Scan::default();
        self.for_each_faulty(|page, record, rule, view| {
            let example = Finding {
                rule,
                pfn: page.pfn(),
                view,
                record: *record,
                ranking: Ranking::new(rule, record, &view, self, |site| faulty[usize::from(site)]),
                task: None,
                at_ns: cpu::now_ns() - self.began_ns,
            };
            let is_same = |it: &Finding| (it.rule, it.suspect()) == (rule, example.suspect());
            scan.ungrouped += add(&mut by_site, Group { example, folios: 1 }, is_same);
        });
        sort_by_key(&mut by_site, |it| Reverse(it.folios));
        scan.groups = KVVec::with_capacity(MOST_CAUSES, GFP_KERNEL)?;
        for group in by_site {
            let example = group.example;
            scan.ungrouped += add(&mut scan.groups, group, |it| {
                it.has_same_cause(&example, &self.sites)
            });
        }
        sort_by_key(&mut scan.groups, |it| Reverse(it.folios));
        Ok(scan)
    }
}

/// Merges `new` into `groups` without allocating. Returns the number of folios that did not fit.
fn add(groups: &mut KVVec<Group>, new: Group, is_same: impl Fn(&Finding) -> bool) -> u64 {
    let folios = new.folios;
    match groups.iter().position(|it| is_same(&it.example)) {
        Some(at) => groups[at].folios += folios,
        None if groups.push_within_capacity(new).is_err() => return folios,
        None => {}
    }
    0
}
