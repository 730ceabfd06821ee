// SPDX-License-Identifier: GPL-2.0

//! Putting, unfreezing and freeing the pool's folios.
//!
//! Under `kernel` a storm goes through the functions that mm's own callers use, assertions and all,
//! since a fault may be in any of them. A [`crate::refcount::Refcount`] cannot: a race may ask it
//! for anything.

use super::{Pool, TrackedFolio, REMOVED};
use crate::{
    checker::{
        books::{Entry, Incarnation, Phase},
        Counter, Defect, Finding, Kind,
    },
    engine::Worker,
    refcount::{GetPut, Refcount},
    sys::{
        cpu,
        folio::{Folio, PutFunction},
    },
};
use kernel::sync::atomic::Relaxed;

/// Whether a load can pass an earlier compare-and-swap. User-Mode Linux runs on x86.
const WEAKLY_ORDERED: bool = !cfg!(any(CONFIG_X86, CONFIG_UML));

impl Pool {
    /// Drops `n` references. Returns whether the caller must [`Self::free`] the folio.
    #[inline(always)]
    pub(crate) fn put<R: GetPut>(
        &self,
        refcount: &R,
        folio: Folio<'_>,
        n: u32,
        check: bool,
    ) -> bool {
        if !(R::MAY_BE_KERNEL && check && self.asserts) {
            return refcount.put(folio, n);
        }
        refcount.stepwise(folio, || folio.put_testzero(n))
    }

    #[inline(always)]
    pub(crate) fn unfreeze<R: Refcount>(&self, refcount: &R, folio: Folio<'_>, n: u32) {
        if !(R::MAY_BE_KERNEL && self.asserts) {
            return refcount.unfreeze(folio, n);
        }
        refcount.stepwise(folio, || folio.unfreeze(n));
    }

    /// Now and then, picks one of the kernel's functions for [`Self::put_via`].
    ///
    /// Each has its turn for many puts in a row: a mispredicted branch costs more than a put.
    #[inline(always)]
    pub(crate) fn pick_put<R: GetPut>(&self, worker: &Worker<'_>) -> Option<PutFunction> {
        if !(R::MAY_BE_KERNEL && self.asserts) {
            return None;
        }
        let count = |counter| worker.counters().get(counter);
        // They differ most in how they free, so they need fewer turns where nothing is freed.
        let last_turn = if self.refills { 31 } else { 127 };
        let turn = (count(Counter::Gets).wrapping_add(count(Counter::Allocs)) / 64) & last_turn;
        PutFunction::ALL.get(turn as usize).copied()
    }

    /// Drops `n` references to `tracked`'s folio, under which its books showed `entry`. The kernel
    /// frees it if they were the last, and then the books are brought up to date.
    #[inline(never)]
    pub(crate) fn put_via(
        &self,
        worker: &Worker<'_>,
        via: PutFunction,
        (tracked, folio): (&TrackedFolio, Folio<'_>),
        entry: Entry,
        n: u32,
    ) {
        // SAFETY: `via` comes from `pick_put`, so the protocol is the kernel's. The caller holds
        // the references. A cell whose mark is gone is disowned below, or else by `settle`.
        let put = || unsafe { folio.put(n, via) };
        match worker.plan().is_probed() {
            true => worker.probed(|refcount| refcount.stepwise(folio, put)),
            false => put(),
        }
        // Any putter may see that the folio has gone, and the last one must. One of them books it.
        if tracked.cell.has_marked(folio) || tracked.books.take_seen(entry, Phase::Live).is_none() {
            return;
        }
        if let Some(finding) = objection(worker, tracked) {
            tracked.report(worker, finding);
            tracked.link.store(REMOVED, Relaxed);
        }
        // SAFETY: The protocol is the kernel's, with no planted bug. The folio is in no slot, so
        // getters drop it again at their recheck, and nothing else picks it.
        unsafe { tracked.cell.disown() };
        book_free(worker, tracked, entry.life());
    }

    /// Deals with a put that was the last. `knew` is what the putter takes the page to be, if it
    /// frees by what it knew and not by looking.
    #[inline(never)]
    pub(crate) fn free(
        &self,
        worker: &Worker<'_>,
        tracked: &TrackedFolio,
        folio: Folio<'_>,
        knew: Option<Incarnation>,
        dead_word: Option<u32>,
    ) {
        // The allocator may have given a stale pointer's page to the pool again, or to anyone.
        let mut candidates = Iterator::chain(core::iter::once(tracked), &self.all);
        let Some(tracked) = candidates.find(|tracked| self.owns(tracked, folio)) else {
            // SAFETY: Cells give up folios only under the kernel's own protocol. The put was the
            // last, and no cell owns the folio.
            return unsafe { folio.destroy() };
        };

        let unordered = WEAKLY_ORDERED && worker.plan().has_known_defects();
        match after_claim(unordered, || objection(worker, tracked)) {
            Claim::Sound => {}
            Claim::Stale => {
                let finding = Finding::new(
                    Kind::StalePayload,
                    "the thread that freed the folio missed a holder's writes",
                );
                let word = folio.word().load(Relaxed);
                worker.report_as(finding.on(tracked.index, word), Some(Defect::RelaxedClaim));
            }
            Claim::Wrong(finding) => return tracked.report(worker, finding),
        }
        let Some(life) = tracked.books.take(Phase::Live) else {
            let detail = "a put freed a page that was already free";
            return tracked.report(worker, Finding::new(Kind::DoubleFree, detail));
        };
        if let Some(knew) = knew.filter(|knew| !knew.frees_like(life)) {
            let detail = "the page was freed with the destructor of an earlier allocation";
            let finding = Finding::new(Kind::WrongDestructor, detail);
            tracked.report(worker, finding.expected(life.number(), knew.number()));
        }

        if self.native {
            // SAFETY: The protocol is the kernel's, with no planted bug. The folio is in no slot,
            // so getters drop it again at their recheck, and nothing else picks it. The put was the
            // last, and the books let one thread through.
            unsafe {
                tracked.cell.disown();
                folio.destroy();
            }
            if tracked.cell.has_marked(folio) {
                let detail = "__folio_put() did not give the folio back to the allocator";
                tracked.report(worker, Finding::new(Kind::Leak, detail));
            }
        } else if let Some(word) = dead_word {
            folio.word().store(word, Relaxed);
        }
        book_free(worker, tracked, life);
    }
}

/// Says why the folio must not be freed yet.
fn objection(worker: &Worker<'_>, tracked: &TrackedFolio) -> Option<Finding> {
    if tracked.is_linked() {
        let detail = "a put freed the folio while its slot still held a reference";
        return Some(Finding::new(Kind::LostReference, detail));
    }
    (worker.plan().check && worker.is_held(tracked.index)).then(|| {
        Finding::new(
            Kind::UseAfterFree,
            "a put freed the folio while another thread held a reference",
        )
    })
}

fn book_free(worker: &Worker<'_>, tracked: &TrackedFolio, life: Incarnation) {
    worker.counters().bump(Counter::Frees);
    worker
        .counters()
        .add(Counter::IrqFrees, worker.in_interrupt().into());
    tracked.books.enter_free(life);
}

pub(crate) enum Claim {
    Sound,
    /// The claim's winner saw the books as they were before the last holder's put.
    Stale,
    Wrong(Finding),
}

/// Judges a claim by a `look` at the books.
///
/// The locked bit's claim is `unordered`: it has no acquire. An objection that an acquire removes
/// is that known defect, and not a new one.
pub(crate) fn after_claim(unordered: bool, look: impl Fn() -> Option<Finding>) -> Claim {
    let first = look();
    if !unordered {
        return first.map_or(Claim::Sound, Claim::Wrong);
    }
    // Pairs with the last holder's subtract. The freeing that follows relies on it too.
    cpu::read_barrier();
    match (first, look()) {
        (_, Some(finding)) => Claim::Wrong(finding),
        (Some(_), None) => Claim::Stale,
        (None, None) => Claim::Sound,
    }
}
