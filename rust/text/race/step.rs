// SPDX-License-Identifier: GPL-2.0

//! One line of an actor's program, and how it is written.

use super::{Batch, Block, Function, PageType, Race, Value, Verb};
use core::fmt;

/// The largest number of conditions on one line, including the condition of an `assert`.
pub(super) const MAX_CONDITIONS: usize = 4;

/// A comparison operator, as the set of outcomes that satisfy it.
///
/// Bit 0 stands for less, bit 1 for equal and bit 2 for greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Comparison(u8);

impl Comparison {
    /// The operators, in the order of their values from 1.
    pub(super) const SIGNS: &[&str] = &["<", "==", "<=", ">", "!=", ">="];
    pub(super) const UNEQUAL: Self = Self(0b101);

    pub(super) fn of_sign(index: usize) -> Self {
        Self(index as u8 + 1)
    }

    /// Returns the equivalent operator for swapped operands.
    pub(super) fn mirrored(self) -> Self {
        Self(self.0.reverse_bits() >> 5)
    }

    fn sign(self) -> &'static str {
        Self::SIGNS[usize::from(self.0) - 1]
    }

    fn negated(self) -> Self {
        Self(self.0 ^ 0b111)
    }

    pub(crate) fn holds(self, left: u32, right: u32) -> bool {
        self.0 & (1 << (left.cmp(&right) as i8 + 1)) != 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    /// Whether the actor's latest attempt must have succeeded.
    Ok(bool),
    /// A mark, and whether it must be set.
    Mark(usize, bool),
    Count(Comparison, Value),
    /// A comparison whose left side is a count that the actor has kept.
    Kept(Value, Comparison, Value),
}

impl Condition {
    pub(super) fn negated(self) -> Self {
        match self {
            Self::Ok(wanted) => Self::Ok(!wanted),
            Self::Mark(mark, wanted) => Self::Mark(mark, !wanted),
            Self::Count(comparison, n) => Self::Count(comparison.negated(), n),
            Self::Kept(left, comparison, right) => Self::Kept(left, comparison.negated(), right),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    /// The line number in the race file, or 0 for a step that the checker adds at the end.
    pub(crate) line: usize,
    pub(crate) actor: usize,
    /// The conditions that must all hold for the step to run. In an `assert`, the last one is the
    /// condition that is asserted.
    pub(crate) conditions: [Option<Condition>; MAX_CONDITIONS],
    pub(crate) verb: Verb,
    /// The number of references, or the index of a mark or a lock.
    pub(crate) n: u32,
    /// A kept count that replaces `n` when the line runs.
    pub(crate) kept_n: Option<Value>,
    /// The index under which the actor keeps the call's result.
    pub(crate) keeps: Option<u8>,
    /// The block that an `alloc` allocates.
    pub(crate) block: Block,
    pub(crate) batch: Batch,
    /// The function to call, or `None` for [`Function::usual`].
    pub(crate) via: Option<&'static Function>,
    /// The race's helper is called in place of its function.
    pub(crate) helper: bool,
    /// The number of accesses after which the step pauses, or 0 if it does not pause.
    pub(crate) pause: u32,
}

impl Step {
    pub(crate) fn new(actor: usize, verb: Verb, n: u32) -> Self {
        Self {
            line: 0,
            actor,
            conditions: [None; MAX_CONDITIONS],
            verb,
            n,
            kept_n: None,
            keeps: None,
            block: Block::default(),
            batch: Batch::default(),
            via: None,
            helper: false,
            pause: 0,
        }
    }

    pub(crate) fn condition(&self, index: usize) -> Option<Condition> {
        *self.conditions.get(index)?
    }

    /// Returns whether condition `index` is asserted, and not just tested.
    pub(crate) fn asserts(&self, index: usize) -> bool {
        self.verb == Verb::Assert && self.condition(index + 1).is_none()
    }

    /// Returns whether the step calls a refcount function. Allocating a slab does not, because a
    /// slab stays frozen.
    pub(crate) fn calls(&self) -> bool {
        self.verb.calls() && self.block.page_type != PageType::Slab
    }

    pub(crate) fn function(&self) -> Option<&'static Function> {
        let function = self.via.or_else(|| Function::usual(self.verb, self.n));
        function.filter(|_| self.block.page_type != PageType::Slab)
    }

    pub(super) fn write(&self, f: &mut fmt::Formatter<'_>, race: &Race) -> fmt::Result {
        let (names, show) = (race.objects.used(), |value| race.kept.show(value));
        let not = |wanted| if wanted { "" } else { "!" };
        for (index, condition) in self.conditions.iter().flatten().enumerate() {
            f.write_str(if self.asserts(index) { "assert" } else { "if" })?;
            match *condition {
                Condition::Ok(wanted) => write!(f, " {}ok", not(wanted))?,
                Condition::Mark(mark, wanted) => write!(f, " {}{}", not(wanted), names[mark])?,
                Condition::Count(comparison, n) => {
                    write!(f, " count {} {}", comparison.sign(), show(n))?;
                }
                Condition::Kept(left, comparison, right) => {
                    write!(f, " {} {} {}", show(left), comparison.sign(), show(right))?;
                }
            }
            f.write_str(if self.asserts(index) { "" } else { " " })?;
        }
        if let Some(index) = self.keeps {
            write!(f, "{} = ", show(Value::kept(index, 0)))?;
        }
        match self.verb {
            Verb::Assert => {}
            Verb::Alloc => write!(f, "alloc{}", self.block)?,
            verb if verb.takes_name() => write!(f, "{} {}", verb.name(), names[self.n as usize])?,
            verb => f.write_str(verb.name())?,
        }
        if self.verb.needs_count() || (self.verb.takes_count() && self.n != 1) {
            write!(f, " {}", show(self.kept_n.unwrap_or(Value::number(self.n))))?;
        }
        write!(f, "{}", self.batch)?;
        if let Some(via) = self.via.filter(|_| f.alternate()) {
            write!(f, " via={}", via.name)?;
        }
        match self.pause {
            0 => Ok(()),
            1 => f.write_str(" pause"),
            n => write!(f, " pause={n}"),
        }
    }
}
