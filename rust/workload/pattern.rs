// SPDX-License-Identifier: GPL-2.0

//! The order in which a thread visits objects, and when it changes one instead.

use crate::{
    engine::{Rng, Worker},
    plan::{choices, keys, refuse, Keys, Plan, Refusal},
};

choices! {
    Pattern {
        Same "same",
        Own "own",
        Sweep "sweep",
    }
}

keys! {
    pub(super) struct Visits {
        pattern: Pattern = Pattern::Same, Choice(Pattern::NAMES),
            "the pages that each thread visits; the default is sweep, or same in workload read";
    }
}

keys! {
    pub(super) struct Writes {
        write_every: u32 = 8, Number(0, 1 << 20),
            "change something once in this many operations; 0 for never";
    }
}

pub(super) const PATTERN: Keys = Visits::KEYS.with_default("pattern", |_| Pattern::Sweep as u64);
pub(super) const WRITE_EVERY: Keys = Writes::KEYS;

pub(super) struct Cursor<'a> {
    at: usize,
    count: usize,
    pattern: Pattern,
    write_every: u32,
    rng: &'a Rng,
    /// The thread, if a sweep must give way to its [`Worker::focus`].
    focused: Option<&'a Worker<'a>>,
}

/// Refuses a pattern that `count` objects cannot give.
pub(super) fn check(plan: &Plan, count: usize) -> Result<(), Refusal> {
    if Visits::of(&plan.params).pattern == Pattern::Own && count < plan.threads {
        refuse!("'pattern': own needs at least as many folios as threads");
    }
    Ok(())
}

impl<'a> Cursor<'a> {
    #[inline(always)]
    pub(super) fn new(worker: &'a Worker<'a>, count: usize) -> Self {
        let pattern = Visits::of(&worker.plan().params).pattern;
        // There is always a thread. `max` removes a panic that objtool does not know as noreturn.
        let apart = worker.id as u64 * count as u64 / worker.plan().threads.max(1) as u64;
        Self {
            at: if pattern == Pattern::Same {
                0
            } else {
                apart as usize
            },
            count,
            pattern,
            write_every: Writes::of(&worker.plan().params).write_every,
            rng: worker.rng(),
            focused: (pattern == Pattern::Sweep && worker.plan().is_oversubscribed())
                .then_some(worker),
        }
    }

    #[inline(always)]
    pub(super) fn advance(&mut self) -> usize {
        let at = self.at;
        if self.pattern == Pattern::Sweep {
            if let Some(focus) = self.focus() {
                return focus;
            }
            self.at = if at + 1 == self.count { 0 } else { at + 1 };
        }
        at
    }

    #[inline(always)]
    fn focus(&self) -> Option<usize> {
        self.focused?.focus(self.count)
    }

    /// The object to change, if it is time to: any that some thread may be visiting.
    #[inline(always)]
    pub(super) fn victim(&self) -> Option<usize> {
        self.rng
            .one_in(self.write_every)
            .then(|| match self.pattern {
                Pattern::Same => 0,
                _ => self
                    .focus()
                    .unwrap_or_else(|| self.rng.below(self.count as u32) as usize),
            })
    }
}
