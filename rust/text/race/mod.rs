// SPDX-License-Identifier: GPL-2.0

//! Race files, which give each actor's program and one interleaving of them.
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

/// The raw `_refcount` of a page that starts frozen or free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DeadWord {
    /// The value that the protocol stores in a frozen page.
    Frozen,
    /// The value from which the next failed get makes the protocol reset `_refcount`.
    Brink,
    Raw(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Start {
    Live(u32),
    Frozen(DeadWord),
    Free(DeadWord),
}

/// The execution context of an actor's calls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Context {
    #[default]
    Task,
    Softirq,
    /// A hardirq that interrupts the given actor, or that runs on a CPU of its own if none is
    /// given.
    Hardirq(Option<u8>),
}

/// Everything in a race except its steps.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Race {
    /// An index into [`Vocabulary::protocols`].
    pub(crate) protocol: Option<usize>,
    /// An index into [`Vocabulary::bugs`].
    pub(crate) bug: Option<usize>,
    pub(crate) guard: Option<bool>,
    pub(crate) readonly: Option<bool>,
    pub(crate) linearizable: Option<bool>,
    /// The state in which the page starts. A race that has a step always has this too.
    pub(crate) start: Option<Start>,
    pub(crate) block: Block,
    pub(crate) holds: [u32; MAX_ACTORS],
    /// A bit for each mark that is set at the start.
    pub(crate) marked: u16,
    /// A bit for each actor that must end with nothing held.
    pub(crate) balanced: Option<u16>,
    pub(crate) contexts: [Context; MAX_ACTORS],
    /// The static keys that are flipped from the state that they have after boot.
    pub(crate) flipped: [Option<Symbol>; 4],
    /// A new function of the tree, and the function that it replaces in this race.
    pub(crate) helper: Option<(Symbol, &'static Function)>,
    actors: Names,
    /// The names of the marks and the locks.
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

    /// Returns the name of an actor, or "others" for the holder of the references that no `holds`
    /// line names.
    pub(crate) fn actor(&self, index: usize) -> impl Display + '_ {
        display(move |f| match self.actors().get(index) {
            Some(name) => name.fmt(f),
            None => f.write_str("others"),
        })
    }

    /// Formats `step` as it would be written after its actor's name. `{:#}` includes its `via`.
    pub(crate) fn show(&self, step: Step) -> impl Display + '_ {
        display(move |f| step.write(f, self))
    }
}
