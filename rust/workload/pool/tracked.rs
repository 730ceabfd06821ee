// SPDX-License-Identifier: GPL-2.0

//! One folio of a storm, with its books and its place in a model of the page cache.

use super::books::Books;
use crate::{
    checker::{books::Incarnation, Finding, Kind},
    engine::Worker,
    sys::folio::{Folio, FolioCell},
};
use kernel::sync::atomic::{Atomic, Relaxed};

/// Which of its two slots a folio is in, or was in last.
pub(crate) const SLOT: u32 = 1;
/// The folio has left that slot. A getter that still tries it stands for a lookup that stalled.
pub(crate) const REMOVED: u32 = 2;
/// A freezer relies on the slot's references, as it would by holding the folio lock.
pub(crate) const LOCKED: u32 = 4;

/// The storm's record of one folio. A slot that points to the folio owns `start` references.
#[repr(align(64))]
pub(crate) struct TrackedFolio {
    pub(crate) index: usize,
    pub(crate) cell: FolioCell,
    pub(crate) link: Atomic<u32>,
    /// The slot that this incarnation belongs in, as `folio->index` would say.
    pub(crate) slot: Atomic<u32>,
    pub(crate) books: Books,
    /// A get has failed during this freeze.
    pub(crate) met: Atomic<u32>,
}

impl TrackedFolio {
    #[inline(always)]
    pub(crate) fn is_linked(&self) -> bool {
        self.link.load(Relaxed) & REMOVED == 0
    }

    /// Judges what a holder of this `life` reads at both ends of the folio.
    #[inline(always)]
    pub(crate) fn judge_payload(&self, folio: Folio<'_>, life: Incarnation) -> Option<Finding> {
        let expected = self.books.payload();
        for page in [0, last_page(life)] {
            let found = folio.payload(page).load(Relaxed);
            if found != expected {
                let finding = Finding::new(
                    Kind::StalePayload,
                    "a holder of a reference read stale data from the folio",
                );
                return Some(finding.expected(expected, found));
            }
        }
        None
    }

    #[cold]
    pub(crate) fn report(&self, worker: &Worker<'_>, finding: Finding) {
        worker.report(finding.on(self.index, self.cell.folio().word().load(Relaxed)));
    }
}

/// Writes the payload to both ends of the folio.
#[inline(always)]
pub(crate) fn write_payload(folio: Folio<'_>, life: Incarnation, payload: u64) {
    folio.payload(0).store(payload, Relaxed);
    folio.payload(last_page(life)).store(payload, Relaxed);
}

#[inline(always)]
fn last_page(life: Incarnation) -> usize {
    (1usize << life.order()).wrapping_sub(1)
}
