// SPDX-License-Identifier: GPL-2.0

//! The folio of a replay, and calls of the protocol on it.

use crate::{
    checker::race::{Call, Progress},
    protocol::{planted::Bug, Op},
    refcount::{Probed, ProtocolId, Refcount},
    sys::{counters::Counters, folio::FolioCell, hooks::Access, watch::TreeCall},
    text::race::{DeadWord, PageType, Start, Verb},
};
use core::cell::Cell;
use kernel::sync::atomic::Relaxed;

/// What a call has done.
#[derive(Clone, Copy, Default)]
pub(super) struct Report {
    pub(super) progress: Progress,
    /// The reason why the call could not be paused after each of its accesses, if there is one.
    pub(super) unstoppable: Option<&'static str>,
}

impl Report {
    pub(super) fn add(&mut self, later: Self) {
        self.progress.add(later.progress);
        self.unstoppable = self.unstoppable.or(later.unstoppable);
    }
}

/// What the actors share.
pub(crate) struct Setup {
    pub(crate) protocol: ProtocolId,
    pub(crate) bug: Option<Bug>,
    pub(crate) counters: Counters,
    pub(super) cell: FolioCell,
}

impl Setup {
    pub(super) fn word(&self) -> u32 {
        self.cell.folio().word().load(Relaxed)
    }

    pub(super) fn plain(&self) -> Probed<'_> {
        Probed::plain(self.protocol, &self.counters)
    }

    pub(super) fn open(&self, start: Start) {
        let (refcount, folio) = (self.plain(), self.cell.folio());
        let word = match start {
            Start::Live(count) => return refcount.set(folio, count),
            Start::Frozen(word) | Start::Free(word) => match word {
                DeadWord::Frozen => refcount.frozen(),
                DeadWord::Brink => refcount.brink(),
                DeadWord::Raw(word) => word,
            },
        };
        folio.word().store(word, Relaxed);
    }

    /// Makes `call`, and returns what it did that has not been reported to `pause`.
    ///
    /// After each access at which the thread may sleep, `pause` is called with what the call has
    /// done since the previous report.
    pub(super) fn call(&self, actor: usize, call: Call, pause: Option<&dyn Fn(Report)>) -> Report {
        let (kept, word) = (Cell::new(Report::default()), Cell::new(self.word()));
        // The value of `_refcount` after the call's latest access.
        let left = Cell::new(None);
        let keep = |progress, unstoppable| {
            let mut report = kept.get();
            report.add(Report {
                progress,
                unstoppable,
            });
            kept.set(report);
        };
        let unseen =
            "the kernel wrote to _refcount without an atomic operation, so it cannot pause there";
        let accessed = |Access { wrote, may_sleep }| {
            let changed = word.get() != self.word();
            left.set(Some(self.word()));
            let progress = Progress {
                accesses: 1,
                wrote: wrote || changed,
                ..Progress::default()
            };
            let atomic =
                "the kernel cannot sleep at one of the accesses, and so cannot pause there";
            let is_unseen = changed && !wrote && self.protocol == ProtocolId::Kernel;
            keep(
                progress,
                is_unseen
                    .then_some(unseen)
                    .or((!may_sleep).then_some(atomic)),
            );
            if let Some(pause) = pause.filter(|_| may_sleep) {
                pause(kept.take());
            }
            word.set(self.word());
        };

        let (result, asserted, unstoppable) = match self.call_tree(call, &accessed) {
            Some((result, asserted)) => (result, asserted, None),
            None => {
                let refcount = Probed {
                    protocol: self.protocol.for_thread(actor),
                    bug: self.bug,
                    counters: &self.counters,
                    pause: &|access| {
                        accessed(Access::own(access.wrote || word.get() != self.word()))
                    },
                };
                let whole = "this kernel has no CONFIG_ATOMIC_WATCH, so its functions cannot be \
                             paused inside";
                let whole = (self.protocol == ProtocolId::Kernel).then_some(whole);
                keep(Progress::default(), whole);
                let result = refcount.apply(self.cell.folio(), call.op);
                let left = left.get().unwrap_or(self.word());
                (call.result_of_op(result, left), false, whole)
            }
        };
        let wrote = word.get() != self.word();
        let progress = Progress {
            wrote,
            asserted,
            result: Some(result),
            ..Progress::default()
        };
        keep(progress, unstoppable.or(wrote.then_some(unseen)));
        kept.get()
    }

    /// Calls the kernel function that the race names, with its frees and assertions intercepted.
    ///
    /// Returns its result and whether an assertion failed, or `None` if it cannot be called safely.
    fn call_tree(&self, call: Call, accessed: &dyn Fn(Access)) -> Option<(u32, bool)> {
        let function = TreeCall {
            name: call.function.name,
            n: call.n,
            order: call.block.order,
            guard: matches!(call.op, Op::TryGetGuarded(_)),
        };
        // The real folio is not a slab, so the kernel would not treat it as the race expects.
        let native = self.protocol == ProtocolId::Kernel && call.block.page_type != PageType::Slab;
        // On such a count the kernel fails with a WARN_ON_ONCE(), which cannot be kept off the
        // console. So report the failure and the warning without making the call.
        let refuses = native && call.verb == Verb::GetChecked;
        if refuses && self.plain().count(self.cell.folio()) as i32 <= 0 {
            return Some((0, true));
        }
        let called = native.then(|| function.make(&self.cell, accessed))??;
        let last = called.freed && call.verb.puts();
        Some((called.result | u32::from(last), called.asserted))
    }
}
