// SPDX-License-Identifier: GPL-2.0

//! The threads that look pages up, read them and walk the memory map, and the contract they check.

use super::{pages::Fs, PageCache};
use crate::{
    checker::{Counter, Finding, Kind},
    engine::Worker,
    protocol::planted::Bug,
    refcount::Probed,
    sys::{
        folio::max_order,
        pagecache::{Cached, Native, Visit, GANG},
    },
};
use core::cell::Cell;
use kernel::sync::atomic::Relaxed;

pub(super) struct Reader<'a> {
    pub(super) storm: &'a PageCache,
    pub(super) worker: &'a Worker<'a>,
    pub(super) native: Native<'a, Probed<'a>>,
    /// Where this reader last found one of the file's folios.
    pub(super) pfn: Cell<usize>,
}

impl Reader<'_> {
    pub(super) fn step(&self) {
        let (rng, pages) = (self.worker.rng(), &self.storm.pages);
        let page = match self.worker.plan().delay_us != 0 && rng.one_in(2) {
            true => self.storm.focus.load(Relaxed),
            false => rng.below(pages.count() as u32) as usize,
        };
        let from = pages.before(page);
        let judge = |found: Option<Cached<'_>>, locked| self.judge(page, from, found, locked);
        let follow = |lookup: &dyn Fn() -> Counter| self.storm.follow(self.worker, page, lookup);
        let counter = match rng.below(16) {
            0..4 => follow(&|| {
                let found = pages.file.get_folio(page);
                judge(found.as_ref().map(|folio| folio.cached()), false);
                Counter::PlainLookups
            }),
            4..6 => follow(&|| {
                pages.file.lock_folio(page, |found| judge(found, true));
                Counter::LockingLookups
            }),
            6 => follow(&|| self.gang(page)),
            7..9 => follow(&|| self.read(page, from)),
            9..13 => {
                let recheck = self.worker.plan().bug != Some(Bug::NoRecheck);
                pages
                    .file
                    .look_up(&self.native, page, recheck, |found| judge(found, false));
                Counter::OwnLookups
            }
            13 => self.beyond_the_end(page),
            _ => return self.walk(),
        };
        self.worker.counters().bump(counter);
        self.worker.counters().bump(Counter::Ops);
    }

    fn report(&self, page: usize, finding: Option<Finding>) {
        if let Some(finding) = finding {
            self.worker.report(finding.on(page, 0));
        }
    }

    fn wrong_folio(&self, page: usize, detail: &'static str) {
        self.report(page, Some(Finding::new(Kind::WrongFolio, detail)));
    }

    /// Holds a lookup of `page`, begun in generation `from`, to its contract.
    fn judge(&self, page: usize, from: u32, found: Option<Cached<'_>>, locked: bool) {
        let (pages, counters) = (&self.storm.pages, self.worker.counters());
        let content = found.and_then(|folio| pages.file.content(folio, page));
        let span = pages.span(page, from);
        counters.add(Counter::Overlaps, (span.from != span.to).into());
        let Some(folio) = found else {
            counters.bump(Counter::Misses);
            return self.report(page, span.judge_miss().filter(|_| pages.fs != Fs::Cwd));
        };
        counters.bump(Counter::Gets);
        // Without the lock, a folio may be truncated as soon as it has been found.
        if !pages.file.is_cached_in(folio, page, !locked) {
            return self.wrong_folio(page, "a lookup returned a folio of another slot or file");
        }
        self.pfn.set(folio.pfn());
        self.report(
            page,
            content.and_then(|found| span.judge_content(page, found)),
        );
    }

    fn gang(&self, first: usize) -> Counter {
        let pages = &self.storm.pages;
        let from: [_; GANG] =
            core::array::from_fn(|n| pages.before((first + n).min(pages.count() - 1)));
        let folios = pages.file.get_folios(first);
        let found = || folios.iter().flatten().map(|folio| folio.cached());
        let has = |folio: &Cached<'_>, page| pages.file.is_cached_in(*folio, page, true);
        if !found().all(|folio| (first..first + GANG).any(|page| has(&folio, page))) {
            self.wrong_folio(first, "a gang lookup returned a folio outside its range");
        }
        for (page, from) in (first..pages.count()).zip(from) {
            self.judge(page, from, found().find(|folio| has(folio, page)), false);
        }
        Counter::GangLookups
    }

    fn read(&self, page: usize, from: u32) -> Counter {
        let (pages, mut bytes) = (&self.storm.pages, [0; 8]);
        if pages.file.read(page, &mut bytes).is_ok() {
            self.report(
                page,
                pages
                    .span(page, from)
                    .judge_content(page, u64::from_ne_bytes(bytes)),
            );
        }
        Counter::Reads
    }

    /// A slot that no folio of the file can reach must be empty.
    fn beyond_the_end(&self, page: usize) -> Counter {
        let pages = &self.storm.pages;
        let page = page + pages.count() + (16 << max_order());
        if pages.file.get_folio(page).is_some() {
            self.wrong_folio(
                page,
                "a lookup found a folio in a slot that was always empty",
            );
        }
        Counter::PlainLookups
    }

    /// Visits a page near the file's, where pages are being freed, split and reused.
    fn walk(&self) {
        let pfn = self.pfn.get() ^ self.worker.rng().below(2 << max_order()) as usize;
        match self.native.visit(pfn) {
            Visit::Skipped => {}
            Visit::Refused => self.worker.counters().bump(Counter::FailedGets),
            Visit::Got => self.worker.counters().bump(Counter::WalkerGets),
            Visit::GotDead => {
                let detail = "a PFN walker got a free page or a tail page; 'folio' is its PFN";
                self.report(pfn, Some(Finding::new(Kind::UseAfterFree, detail)));
            }
        }
    }
}
