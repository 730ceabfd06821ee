// SPDX-License-Identifier: GPL-2.0

//! The final check: each `_refcount` must match the books, and each last put must free its folio.

use super::{Pool, TrackedFolio, REMOVED};
use crate::{
    checker::{books::Phase, Finding, Kind},
    engine::Worker,
    refcount::GetPut,
    sys::cpu::{self, NSEC_PER_MSEC},
};
use kernel::sync::atomic::Relaxed;

/// A PFN walker's passing reference is no violation, so it gets this long to pass.
const PATIENCE_MS: u32 = 20;

impl Pool {
    /// Drops every slot's references, which must be all that are left.
    pub(crate) fn settle(&self, controller: &Worker<'_>) {
        let mut patience = PATIENCE_MS;
        let mut patiently = |audit: &dyn Fn() -> Option<Finding>| {
            while patience > 0 && audit().is_some() {
                patience -= 1;
                cpu::sleep_ns(NSEC_PER_MSEC);
            }
            audit()
        };
        let start = controller.plan().start;
        controller.probed(|refcount| {
            for tracked in &self.all {
                let audit = || self.audit(refcount, tracked, start);
                let mut finding = patiently(&audit);
                if finding.is_none()
                    && tracked.is_linked()
                    && !refcount.put(tracked.cell.folio(), start)
                {
                    // A PFN walker may have come since the audit, and will free it then.
                    tracked.link.store(REMOVED, Relaxed);
                    let leak = Finding::new(Kind::Leak, "the last put did not free the folio");
                    finding = patiently(&audit).and(Some(leak));
                }
                if let Some(finding) = finding {
                    tracked.report(controller, finding);
                }
                if self.native && (!tracked.is_linked() || self.is_back(tracked)) {
                    // SAFETY: The storm is over, and we hold no reference: if the cell still owns
                    // the folio, it has leaked, or the kernel has freed it.
                    unsafe { tracked.cell.disown() };
                }
                cpu::cond_resched();
            }
        });
    }

    /// Whether the page allocator has the folio back. A count of 0 would not show that.
    fn is_back(&self, tracked: &TrackedFolio) -> bool {
        self.native && !tracked.cell.has_marked(tracked.cell.folio())
    }

    fn audit(&self, refcount: &impl GetPut, tracked: &TrackedFolio, start: u32) -> Option<Finding> {
        if !tracked.is_linked() {
            // If a PFN walker made the last put, the books do not know.
            let freed = tracked.books.entry().phase() == Phase::Free || self.is_back(tracked);
            let detail = "every reference was dropped, but the folio was not freed";
            return (!freed).then(|| Finding::new(Kind::Leak, detail));
        }
        if self.is_back(tracked) {
            return Some(Finding::new(
                Kind::UseAfterFree,
                "the folio was freed while it was still in its slot",
            ));
        }
        Finding::imbalance(start.into(), refcount.raw(tracked.cell.folio()))
    }
}
