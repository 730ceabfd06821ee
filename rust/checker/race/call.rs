// SPDX-License-Identifier: GPL-2.0

//! What a race asks of the code under test, and what it is told in return.

use super::{mainline::Case, Books};
use crate::{
    checker::Finding,
    protocol::Op,
    text::race::{Batch, Block, Function, Verb},
};

/// A call of the protocol.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub(crate) verb: Verb,
    pub(crate) op: Op,
    /// The references in `op`.
    pub(crate) n: u32,
    /// What it is in a kernel tree.
    pub(crate) function: &'static Function,
    /// What the caller takes the page to be.
    pub(crate) block: Block,
    #[allow(dead_code, reason = "only the explorer has other folios")]
    pub(crate) batch: Batch,
    /// The race's helper takes the place of `function`.
    #[allow(dead_code, reason = "only the explorer can call it")]
    pub(crate) helper: bool,
}

impl Call {
    /// What `function` returns, if a protocol's `op` has given `result` and has `left` this word.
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
    /// Those that count for `pause`.
    pub(crate) accesses: u32,
    /// One of them was a write, or a compare-and-swap that failed.
    pub(crate) wrote: bool,
    /// One of the tree's own assertions failed.
    pub(crate) asserted: bool,
    /// How often the tree's code freed the page, and by what order.
    pub(crate) frees: u32,
    pub(crate) order: u32,
    /// The pages after the first that it freed apart from that one, if such frees are seen at all.
    pub(crate) other_pages: Option<u32>,
    /// What the explorer's stand-ins for the rest of the kernel found wrong.
    pub(crate) finding: Option<Finding>,
    /// Once it has returned: the count, or 1 for true, or 0.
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

    /// `actor` is in no other call. Unless it may `pause`, the call runs to its end at once.
    fn begin(&mut self, actor: usize, call: Call, pause: bool) -> Result<(), Self::Error>;

    /// Runs `actor`'s call for up to that many `accesses`, or with none to its end.
    fn advance(&mut self, actor: usize, accesses: Option<u32>) -> Result<Progress, Self::Error>;

    /// `actor`'s call has returned, and has succeeded or been the last, or not.
    fn returned(&mut self, actor: usize, verb: Verb, succeeded: bool, books: &Books);

    fn word(&self) -> u32;

    /// `actor` has carried out a `read` or a `write` line.
    fn used_payload(&mut self, _actor: usize) {}

    /// The page is about to begin a new life as `block`.
    fn allocated(&mut self, _block: Block) {}

    /// The tree has warned, after the race pushed the count past 31 bits.
    fn warned_of_overflow(&mut self) {}

    /// Compares the word of a live page at rest with the references in the books.
    fn imbalance(&mut self, references: u64) -> Result<Option<Finding>, Self::Error>;

    fn report(&mut self, finding: Finding, books: &Books);

    /// Reports a difference from mainline, which may be one of the cases that have a name.
    fn report_case(&mut self, finding: Finding, _case: Option<Case>, books: &Books) {
        self.report(finding, books);
    }
}
