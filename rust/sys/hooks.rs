// SPDX-License-Identifier: GPL-2.0

//! How the harness watches an implementation, in Rust or in C.

use super::counters::Counters;
use crate::{
    checker::Counter,
    protocol::{planted::Bug, Event},
};

/// An access to the word that has just been made.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    /// A compare-and-swap that fails counts as a write, as it does to the MMU of x86.
    pub(crate) wrote: bool,
    pub(crate) may_sleep: bool,
}

impl Access {
    pub(crate) const READ: Self = Self::own(false);
    pub(crate) const WRITE: Self = Self::own(true);

    /// Returns an access by the module's own code, which pauses only where its workload may sleep.
    pub(crate) const fn own(wrote: bool) -> Self {
        Self {
            wrote,
            may_sleep: true,
        }
    }
}

/// What an implementation tells the harness as it runs.
pub(crate) trait Hooks: Copy {
    const PAUSES: bool;

    fn pause(&self);
    fn bug(&self) -> Option<Bug>;
    fn counters(&self) -> &Counters;

    /// The pause point after every access to the word.
    #[inline(always)]
    fn accessed(&self, _access: Access) {
        self.pause();
    }

    #[inline(always)]
    fn note(&self, event: Event) {
        self.counters().bump(match event {
            Event::CasRetry => Counter::CasRetries,
            Event::Revival => Counter::Revivals,
            Event::LostClaim => Counter::LostClaims,
            Event::Reset => Counter::Resets,
        });
    }
}

/// No pause points and no bugs: only the slow paths are counted.
#[derive(Clone, Copy)]
pub(crate) struct Quiet<'a>(pub(crate) &'a Counters);

impl Hooks for Quiet<'_> {
    const PAUSES: bool = false;

    #[inline(always)]
    fn pause(&self) {}

    #[inline(always)]
    fn bug(&self) -> Option<Bug> {
        None
    }

    #[inline(always)]
    fn counters(&self) -> &Counters {
        self.0
    }
}
