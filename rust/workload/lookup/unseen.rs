// SPDX-License-Identifier: GPL-2.0

//! Judges the reads of `rcu_free`, which hold nothing, and may be thrown away.
//!
//! Every read is checked for existence. Only an accepted read is checked for the other guarantees.

use super::{
    contract::Call,
    view::{Page, View},
};
use crate::{
    checker::{books::Phase, Counter, Finding, Kind},
    protocol::lookup::{rcu_free, GaveUp},
    refcount::{GetPut, Probed},
    sys::cpu,
    workload::pool::TrackedFolio,
};

/// What is wrong with a read, should it be accepted.
type Objection<'a> = Option<(&'a TrackedFolio, Finding)>;

impl<'a> View<'a, Probed<'_>, true> {
    pub(super) fn unseen(&self, index: usize) -> Result<(), GaveUp> {
        let call = self.begin(index);
        match rcu_free::read(&self.tampered(), index, |page| self.copy(index, call, page))? {
            None => self.conclude(index, call, None),
            Some(None) => self.tick(Counter::Reads),
            Some(Some((tracked, finding))) => tracked.report(self.worker, finding),
        }
        Ok(())
    }

    /// The books are read here, as they are in step with the folio only until the recheck.
    fn copy(&self, index: usize, call: Call, page: Page<'a>) -> Objection<'a> {
        let (_, tracked) = self.tree.tracked(page)?;
        let (entry, payload) = (tracked.books.entry(), tracked.books.payload());
        let stale = tracked.judge_payload(page.folio, entry.life());
        self.refcount.pause();
        let inaccurate = self.judge_call(index, call, Some(page));
        cpu::read_barrier();
        let now = tracked.books.entry();

        if self.tree.limbo.holds(tracked.index) {
            self.tick(Counter::LateReads);
        }
        let exists = |phase| matches!(phase, Phase::Live | Phase::Frozen);
        if !exists(entry.phase()) || !exists(now.phase()) || now.life() != entry.life() {
            let finding = Finding::new(
                Kind::UseAfterFree,
                "the folio was freed while a reader was using it",
            );
            tracked.report(self.worker, finding);
        }
        let undisturbed = entry.phase() == Phase::Live && now == entry;
        let finding = if undisturbed && tracked.books.payload() == payload {
            stale.or(inaccurate)
        } else {
            let detail = "a read that overlapped a freeze was accepted";
            Some(Finding::new(Kind::FreezeWhileShared, detail))
        };
        finding.map(|finding| (tracked, finding))
    }
}
