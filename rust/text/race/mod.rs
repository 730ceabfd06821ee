// SPDX-License-Identifier: GPL-2.0

//! Race files: actors' programs, and one interleaving of them, as text.
//! `Documentation/races.rst` describes the format.

mod block;
mod functions;
mod kept;
mod keywords;
mod names;
mod parser;
mod scope;
mod settings;
mod step;
mod tokens;
mod verb;

pub(crate) use block::{Batch, Block, PageType};
pub(crate) use functions::Function;
pub(crate) use kept::Value;
pub(crate) use names::{Name, Symbol, MAX_NAMES as MAX_ACTORS, MAX_NAMES as MAX_KEPT};
pub(crate) use step::{Condition, Step};
pub(crate) use verb::Verb;

use super::{Fault, Vocabulary};
use crate::util::display;
use core::fmt::Display;
use kept::Kept;
use names::Names;

pub(crate) const MAX_STEPS: usize = 1024;

/// The word of a page that starts dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DeadWord {
    /// The protocol's own.
    Frozen,
    /// One failed get short of the protocol's reset.
    Brink,
    Raw(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    Live(u32),
    Frozen(DeadWord),
    Free(DeadWord),
}

/// Where an actor's calls are made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Context {
    #[default]
    Task,
    Softirq,
    /// It interrupts this actor, or else runs on a CPU of its own.
    Hardirq(Option<u8>),
}

/// Everything in a race but its steps.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Race {
    /// An index into [`Vocabulary::protocols`].
    pub(crate) protocol: Option<usize>,
    /// An index into [`Vocabulary::bugs`].
    pub(crate) bug: Option<usize>,
    pub(crate) guard: Option<bool>,
    pub(crate) readonly: Option<bool>,
    pub(crate) linearizable: Option<bool>,
    /// Present if there is any step.
    pub(crate) start: Option<Start>,
    pub(crate) block: Block,
    pub(crate) holds: [u32; MAX_ACTORS],
    /// A bit for each mark that is set at the start.
    pub(crate) marked: u16,
    /// A bit for each actor that must end with nothing held.
    pub(crate) balanced: Option<u16>,
    pub(crate) contexts: [Context; MAX_ACTORS],
    /// The static keys that are set the other way than the boot leaves them.
    pub(crate) flipped: [Option<Symbol>; 4],
    /// A function of the tree, and the one whose place it takes.
    pub(crate) helper: Option<(Symbol, &'static Function)>,
    actors: Names,
    /// Marks and locks.
    objects: Names,
    kept: Kept,
}

impl Race {
    /// Reads `text`, and calls `sink` for each step, at most [`MAX_STEPS`] times.
    ///
    /// Unless [`Self::protocol`] is set already, the text must begin by naming it.
    pub(crate) fn read<'a>(
        &mut self,
        text: &'a [u8],
        vocabulary: &Vocabulary,
        sink: &mut dyn FnMut(Step),
    ) -> Result<(), Fault<'a>> {
        parser::Parser::new(self, vocabulary, sink).read(text)
    }

    pub(crate) fn actors(&self) -> &[Name] {
        self.actors.used()
    }

    /// The name of an actor, or of whoever holds the references that no `holds` line names.
    pub(crate) fn actor(&self, index: usize) -> impl Display + '_ {
        display(move |f| match self.actors().get(index) {
            Some(name) => name.fmt(f),
            None => f.write_str("others"),
        })
    }

    /// `step` as it would be written after its actor's name. `{:#}` includes its `via`.
    pub(crate) fn show(&self, step: Step) -> impl Display + '_ {
        display(move |f| step.write(f, self))
    }
}
