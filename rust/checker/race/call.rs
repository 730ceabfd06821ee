// SPDX-License-Identifier: GPL-2.0

//! The interface between a race and the code under test.

use super::{mainline::Case, Books};
use crate::{
    checker::Finding,
    protocol::Op,
    text::race::{Batch, Block, Function, Verb},
};

/// A call of one of the refcount's functions.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub(crate) verb: Verb,
    pub(crate) op: Op,
    /// The number of references in `op`.
    pub(crate) n: u32,
    /// The kernel function that performs `op`.
    pub(crate) function: &'static Function,
    /// The block that the caller believes the page to be part of.
    pub(crate) block: Block,
    #[allow(dead_code, reason = "only the explorer has other folios")]
    pub(crate) batch: Batch,
    /// The race's helper takes the place of `function`.
    #[allow(dead_code, reason = "only the explorer can call it")]
    pub(crate) helper: bool,
}

impl Call {
    /// Returns what `function` would return, given that a Rust protocol's `op` returned `result`
    /// and `left` this value in `_refcount`.
    pub(crate) fn result_of_op(&self, result: u32, left: u32) -> u32 {
        match self.verb {
            Verb::GetChecked => (self.op != Op::Count).into(),
            _ if self.function.returns => left,
            _ => result,
        }
    }
}

/// What a call did when it last ran.
#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    /// The number of accesses to `_refcount`, as `pause=N` counts them.
    pub(crate) accesses: u32,
    /// One of those accesses was a write, or a compare-and-swap that failed.
    pub(crate) wrote: bool,
    /// One of the tree's own assertions failed.
    pub(crate) asserted: bool,
    /// How many times the tree's code freed the page, and with which order it last did so.
    pub(crate) frees: u32,
    pub(crate) order: u32,
    /// How many of the block's other pages the call freed separately from the first page, or `None`
    /// if such frees cannot be observed.
    pub(crate) other_pages: Option<u32>,
    /// A violation that one of the explorer's stand-ins for kernel functions has found.
    pub(crate) finding: Option<Finding>,
    /// The call's result once it has returned: the count, or 1 for true, or 0.
    pub(crate) result: Option<u32>,
}

impl Progress {
    pub(crate) fn add(&mut self, later: Self) {
        *self = Self {
            accesses: self.accesses + later.accesses,
            wrote: self.wrote || later.wrote,
            asserted: self.asserted || later.asserted,
            frees: self.frees + later.frees,
            order: if later.frees != 0 {
                later.order
            } else {
                self.order
            },
            other_pages: later
                .other_pages
                .map(|other_pages| other_pages.saturating_add(self.other_pages.unwrap_or(0))),
            finding: self.finding.or(later.finding),
            result: later.result,
        };
    }
}

/// The page that a race is about, with the code under test.
pub(crate) trait Page {
    type Error;

    /// Begins a call for `actor`, which must not be in another call.
    ///
    /// If `pause` is false, the call will be run to its end in one go.
    fn begin(&mut self, actor: usize, call: Call, pause: bool) -> Result<(), Self::Error>;

    /// Runs `actor`'s call for at most that many `accesses`, or to its end if that is `None`.
    fn advance(&mut self, actor: usize, accesses: Option<u32>) -> Result<Progress, Self::Error>;

    /// Notes that `actor`'s call has returned. For a put, `succeeded` means that it was the last.
    fn returned(&mut self, actor: usize, verb: Verb, succeeded: bool, books: &Books);

    fn word(&self) -> u32;

    /// Notes that `actor` has carried out a `read` or a `write` line.
    fn used_payload(&mut self, _actor: usize) {}

    /// Notes that the page is being allocated as the first page of `block`.
    fn allocated(&mut self, _block: Block) {}

    /// Notes that the tree's code has warned after the race pushed the count past 31 bits.
    fn warned_of_overflow(&mut self) {}

    /// Compares the `_refcount` of a live page with the `references` in the books. No call may be
    /// in progress.
    fn imbalance(&mut self, references: u64) -> Result<Option<Finding>, Self::Error>;

    fn report(&mut self, finding: Finding, books: &Books);

    /// Reports a difference from mainline, which may be one of the cases that have a name.
    fn report_case(&mut self, finding: Finding, _case: Option<Case>, books: &Books) {
        self.report(finding, books);
    }
}
