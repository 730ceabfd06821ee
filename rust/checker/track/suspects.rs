// SPDX-License-Identifier: GPL-2.0

//! Ranks the call sites that may have caused a finding.
//!
//! A count does not say which get a put belongs to, so no single event shows a leak. But the site
//! with the bug has touched most of the leaked folios and few of the correctly freed folios, and
//! the sites are ranked by that. The measure is Ochiai's coefficient, as in spectrum-based fault
//! localization.

use super::{ledger::ENTRIES, Record, Rule, Site, Sites, View, UNKNOWN_SITE};
use crate::util::sort_by_key;
use core::cmp::Reverse;

const MOST_SUSPECTS: usize = 5;

/// The name prefixes of the functions that get, put, allocate or free on behalf of their caller.
const HELPERS: &[&str] = &[
    "page_ref_",
    "folio_ref_",
    "set_page_refcounted",
    "traceiter_",
    "folio_get",
    "folio_try_get",
    "get_page",
    "folio_put",
    "folios_put",
    "put_page",
    "release_pages",
    "folio_batch_release",
    "gup_put_folio",
    "unpin_user_",
    "free_pages",
    "free_frozen_pages",
    "free_unref_",
    "alloc_pages",
    "folio_alloc_noprof",
    "folio_alloc_mpol",
    "vma_alloc_folio",
    "filemap_alloc_folio",
    "filemap_get_entry",
    "filemap_get_folio",
    "pagecache_get_page",
];

/// Returns whether `function` only acts for its caller, so that the caller should be blamed.
pub(crate) fn is_helper(function: &str) -> bool {
    let name = function.trim_start_matches('_');
    HELPERS.iter().any(|start| name.starts_with(start))
}

/// The suspected call sites, with the most likely first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ranking([Site; MOST_SUSPECTS]);

impl Ranking {
    /// Ranks the sites in `record`. `faulty` returns how many folios with a finding a site has
    /// touched.
    pub(crate) fn new(
        rule: Rule,
        record: &Record,
        view: &View,
        known: &impl Sites,
        faulty: impl Fn(Site) -> u32,
    ) -> Self {
        let error = record.count(view).wrapping_sub(view.accounted);
        let score = |(site, sum): (Site, i32)| {
            // Code that has put every reference that it took is not at fault, however rarely it
            // runs. Without this rule a PFN walker would rank high: leaked folios live longer, so
            // the walker meets them more often than other folios.
            let related = record
                .sums()
                .filter(|it| it.0 == site || known.are_related(it.0, site));
            if related.fold(0, |net, it| it.1.wrapping_add(net)) == 0 {
                return 0;
            }
            let (faulty, clean_frees) = (faulty(site), known.clean_frees(site));
            let (faulty, clean_frees) = (u64::from(faulty.min(1 << 16)), u64::from(clean_frees));
            let right_sign = (sum > 0) == rule.blames_gets();
            let is_cancelled = record.sums().any(|it| it.1 == sum.wrapping_neg());
            let weight = match (right_sign, sum == error, is_cancelled) {
                (true, true, false) => 8,
                (true, true, true) | (true, false, false) => 4,
                (false, _, false) => 2,
                (_, _, true) => 1,
            };
            1 + ((weight * faulty * faulty) << 20) / (faulty + clean_frees).max(1)
        };
        let mut scored = [(0, UNKNOWN_SITE); ENTRIES];
        for (slot, entry) in scored.iter_mut().zip(record.sums()) {
            *slot = (score(entry), entry.0);
        }
        sort_by_key(&mut scored, |&it| Reverse(it));
        let known_culprit = record.known_culprit(rule);
        let others = scored
            .iter()
            .map(|it| it.1)
            .filter(|&it| Some(it) != known_culprit);
        let sites = known_culprit.into_iter().chain(others);
        let mut ranking = Self::default();
        for (slot, site) in ranking
            .0
            .iter_mut()
            .zip(sites.filter(|&it| it != UNKNOWN_SITE))
        {
            *slot = site;
        }
        ranking
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Site> + Clone + '_ {
        self.0.iter().copied().filter(|&it| it != UNKNOWN_SITE)
    }
}
