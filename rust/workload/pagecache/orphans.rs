// SPDX-License-Identifier: GPL-2.0

//! The closing balance of a file: every folio that leaves it must be freed.
//!
//! A folio with a leaked reference cannot be frozen, so it is never reclaimed, migrated or split.
//! It leaves the file by a truncation or a hole punch, and then stays behind as an *orphan*.

use crate::{
    checker::{Finding, Kind},
    sys::{
        cpu::{self, NSEC_PER_MSEC},
        pagecache::{drain_lru_batches, PageFile, Sighting},
    },
};
use core::ops::Range;
use kernel::prelude::*;

/// Room for the orphans that readers and the LRU's batches hold for a while.
const SLACK: usize = 4096;

/// The folios that have left a file, and were not yet free when last seen.
pub(crate) struct Orphans(KVVec<Sighting>);

impl Orphans {
    pub(crate) fn new(pages: usize) -> Result<Self> {
        Ok(Self(KVVec::with_capacity(pages + SLACK, GFP_KERNEL)?))
    }

    pub(super) fn bytes(pages: usize) -> usize {
        (pages + SLACK) * size_of::<Sighting>()
    }

    /// Runs `remove`, which takes `pages` out of `file`.
    pub(crate) fn watch(
        &mut self,
        file: &PageFile,
        pages: Range<usize>,
        remove: impl FnOnce() -> Result,
    ) -> Result {
        if self.0.len() > SLACK / 2 {
            self.drain();
        }
        for page in pages {
            if let Some(folio) = file
                .sight(page)
                .filter(|folio| self.0.last() != Some(folio))
            {
                // Without room, there are more than enough to report.
                let _ = self.0.push_within_capacity(folio);
            }
            cpu::cond_resched();
        }
        let result = remove();
        self.0.retain(|folio| folio.is_orphan());
        result
    }

    fn drain(&mut self) {
        drain_lru_batches();
        self.0.retain(|folio| folio.is_orphan());
    }

    /// Returns a leak for each orphan that outlasts `patience_ms`. The wait lets reclaim or
    /// compaction drop their references.
    pub(crate) fn leaks(&mut self, patience_ms: u64) -> impl Iterator<Item = Finding> + '_ {
        const NAP_MS: u64 = 10;

        self.drain();
        for _ in 0..patience_ms / NAP_MS {
            if self.0.is_empty() {
                break;
            }
            cpu::sleep_ns(NAP_MS * NSEC_PER_MSEC);
            self.drain();
        }
        let leak = Finding::new(Kind::Leak, "a folio left the file, and was never freed");
        self.0
            .iter()
            .map(move |folio| leak.on(folio.index, folio.word()))
    }
}
