// SPDX-License-Identifier: GPL-2.0

//! One folio's gets and puts, summed by call site.

use super::{Site, Sites};

pub(super) const ENTRIES: usize = 10;

/// The net change that each call site has made to the count, oldest site first. An entry whose sum
/// is zero is unused, and unused entries come last.
#[derive(Clone, Copy, Default)]
pub(super) struct Ledger {
    sums: [i32; ENTRIES],
    sites: [Site; ENTRIES],
}

impl Ledger {
    pub(super) fn iter(&self) -> impl Iterator<Item = (Site, i32)> + Clone + '_ {
        let entries = self.sites.iter().copied().zip(self.sums.iter().copied());
        entries.take_while(|&(_, sum)| sum != 0)
    }

    #[inline]
    pub(super) fn add(&mut self, site: Site, refs: i32, known: &impl Sites) {
        loop {
            let fits = |&at: &usize| self.sums[at] == 0 || self.sites[at] == site;
            let Some(at) = (0..ENTRIES).find(fits) else {
                self.make_room(known);
                continue;
            };
            self.sites[at] = site;
            self.sums[at] = self.sums[at].wrapping_add(refs);
            if self.sums[at] == 0 {
                self.remove(at);
            }
            return;
        }
    }

    fn remove(&mut self, at: usize) {
        self.sums.copy_within(at + 1.., at);
        self.sites.copy_within(at + 1.., at);
        self.sums[ENTRIES - 1] = 0;
    }

    /// Evicts the entries that are least likely to be at fault: a get and a put from related sites
    /// that cancel out, or else the site with the most correctly freed folios. In a tie the newest
    /// entry is evicted, because a leaked folio lives on and keeps meeting correct code.
    #[cold]
    fn make_room(&mut self, known: &impl Sites) {
        let pairs = (0..ENTRIES).flat_map(|get| (get + 1..ENTRIES).map(move |put| (get, put)));
        let mut cancelling = pairs.filter(|it| self.sums[it.0] == self.sums[it.1].wrapping_neg());
        match cancelling.find(|it| known.are_related(self.sites[it.0], self.sites[it.1])) {
            Some((get, put)) => {
                self.remove(put);
                self.remove(get);
            }
            None => {
                let best = (0..ENTRIES).max_by_key(|&at| known.clean_frees(self.sites[at]));
                self.remove(best.unwrap_or(0));
            }
        }
    }
}
