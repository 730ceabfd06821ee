// SPDX-License-Identifier: GPL-2.0

//! The counts that actors keep in variables, as in `refs = count`, and the values computed from
//! them.

use super::{names::MAX_NAMES, Name};
use crate::{
    text::{is, Fault},
    util::display,
};
use core::fmt::Display;

/// A number, or a kept count plus a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Value {
    /// An index into [`Kept`].
    base: Option<u8>,
    /// The number to add. The addition wraps, so this may stand for a negative number.
    plus: u32,
}

impl Value {
    pub(super) fn number(plus: u32) -> Self {
        Self { base: None, plus }
    }

    pub(super) fn kept(index: u8, plus: u32) -> Self {
        Self {
            base: Some(index),
            plus,
        }
    }

    /// Evaluates the value. Returns `None` if it needs a count that has not been read.
    pub(crate) fn given(self, kept: &[Option<u32>; MAX_NAMES]) -> Option<u32> {
        let base = self.base.map_or(Some(0), |it| kept[usize::from(it)])?;
        Some(base.wrapping_add(self.plus))
    }
}

/// The actor and the name of each kept count. Two actors may use the same name for different
/// counts.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Kept([Option<(usize, Name)>; MAX_NAMES]);

impl Kept {
    pub(super) fn find(&self, actor: usize, word: &[u8]) -> Option<u8> {
        let wanted = Some((actor, Name::of_variable(word)?));
        Some(self.0.iter().position(|&it| it == wanted)? as u8)
    }

    pub(super) fn add<'a>(&mut self, actor: usize, word: &'a [u8]) -> Result<u8, Fault<'a>> {
        let cause = "a variable's name must be a letter, then up to 31 letters, digits or '_'";
        let name = Name::of_variable(word).ok_or(Fault::other(word, cause))?;
        if is(word, "ok") {
            return Err(Fault::other(
                word,
                "this keyword cannot be a variable's name",
            ));
        }
        let wanted = Some((actor, name));
        let index = self.0.iter().position(|&it| it == wanted || it.is_none());
        let index = index.ok_or(Fault::other(word, "a race has at most 16 variables"))?;
        self.0[index] = wanted;
        Ok(index as u8)
    }

    pub(super) fn show(&self, value: Value) -> impl Display + '_ {
        let kept = value.base.and_then(|index| self.0[usize::from(index)]);
        display(move |f| match (kept, value.plus as i32) {
            (None, 0..=0xffff) => write!(f, "{}", value.plus),
            (None, _) => write!(f, "{:#x}", value.plus),
            (Some((_, name)), 0) => write!(f, "{name}"),
            (Some((_, name)), plus @ 1..) => write!(f, "{name} + {plus}"),
            (Some((_, name)), minus) => write!(f, "{name} - {}", minus.unsigned_abs()),
        })
    }
}
