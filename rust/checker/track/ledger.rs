// SPDX-License-Identifier: GPL-2.0

//! One folio's gets and puts, summed by call site.

use super::Site;

pub(super) const ENTRIES: usize = 10;

/// The sums, oldest first. An entry whose sum is zero is unused, and those come last.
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

    /// `sound` says how many folios that a site has touched were freed properly.
    #[inline]
    pub(super) fn add(&mut self, site: Site, refs: i32, sound: impl Fn(Site) -> u32) {
        loop {
            let fits = |&at: &usize| self.sums[at] == 0 || self.sites[at] == site;
            let Some(at) = (0..ENTRIES).find(fits) else {
                self.make_room(&sound);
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

    /// Forgets what is least likely to be guilty. That is a get and a later put that cancel out,
    /// or else the site with the best record.
    #[cold]
    fn make_room(&mut self, sound: impl Fn(Site) -> u32) {
        let sound = self.sites.map(sound);
        let put_of = |get: usize| {
            let cancels = |&put: &usize| self.sums[put] == self.sums[get].wrapping_neg();
            Some((get, (get + 1..ENTRIES).find(cancels)?))
        };
        let pairs = (0..ENTRIES).filter(|&at| self.sums[at] > 0);
        let best = pairs
            .filter_map(put_of)
            .max_by_key(|&(get, put)| (put == get + 1, sound[get].min(sound[put])));
        if let Some((get, put)) = best {
            self.remove(put);
            self.remove(get);
        } else {
            self.remove((0..ENTRIES).max_by_key(|&at| sound[at]).unwrap_or(0));
        }
    }
}
