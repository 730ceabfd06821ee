// SPDX-License-Identifier: GPL-2.0

//! The names that a race gives to its actors, marks, locks and kept counts.

use core::fmt;

/// The largest number of actors in a race. It is also the limit for marks and locks together.
pub(crate) const MAX_NAMES: usize = 16;
const LONGEST: usize = 32;

/// A name, converted to one letter case so that comparisons ignore case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Name([u8; LONGEST]);

impl Name {
    fn new(bytes: impl Iterator<Item = u8> + Clone, longest: usize, others: &[u8]) -> Option<Self> {
        let mut name = Self::default();
        let slots = name.0.iter_mut();
        slots
            .zip(bytes.clone())
            .for_each(|(slot, byte)| *slot = byte);
        let fits = |(at, byte): (usize, u8)| {
            at < longest && (byte.is_ascii_alphanumeric() || others.contains(&byte))
        };
        (name.0[0].is_ascii_alphabetic() && bytes.enumerate().all(fits)).then_some(name)
    }

    /// Makes an actor's name, in upper case. `number` is the second word of a name like `CPU 0`.
    pub(super) fn of_actor(word: &[u8], number: &[u8]) -> Option<Self> {
        let bytes = word.iter().chain(number).map(u8::to_ascii_uppercase);
        Self::new(bytes, 16, b"_")
    }

    /// Makes the name of a mark or a lock, in lower case. It may be a member, as in `h->lock`.
    pub(super) fn of_object(word: &[u8]) -> Option<Self> {
        Self::new(word.iter().map(u8::to_ascii_lowercase), LONGEST, b"_.->")
    }

    /// Makes a variable's name, in lower case.
    pub(super) fn of_variable(word: &[u8]) -> Option<Self> {
        Self::new(word.iter().map(u8::to_ascii_lowercase), LONGEST, b"_")
    }
}

/// The name of a function or a variable in the tree's C.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Symbol([u8; 64]);

impl Symbol {
    pub(super) fn new(word: &[u8]) -> Option<Self> {
        let mut symbol = Self([0; 64]);
        symbol.0.get_mut(..word.len())?.copy_from_slice(word);
        let fits = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
        (!symbol.0[0].is_ascii_digit() && word.iter().all(fits)).then_some(symbol)
    }
}

impl fmt::Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.0.split(|&byte| byte == 0).next();
        write!(f, "{}", name.unwrap_or_default().escape_ascii())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let length = self.0.iter().position(|&byte| byte == 0);
        write!(f, "{}", self.0[..length.unwrap_or(LONGEST)].escape_ascii())
    }
}

/// A set of names, in the order in which the race first uses them.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Names {
    all: [Name; MAX_NAMES],
    used: usize,
}

impl Names {
    pub(super) fn used(&self) -> &[Name] {
        &self.all[..self.used]
    }

    /// Returns the index of `name`, and adds it if it is new. Returns `None` if the set is full.
    pub(super) fn index(&mut self, name: Name) -> Option<usize> {
        if let Some(index) = self.used().iter().position(|&known| known == name) {
            return Some(index);
        }
        *self.all.get_mut(self.used)? = name;
        self.used += 1;
        Some(self.used - 1)
    }
}
