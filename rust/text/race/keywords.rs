// SPDX-License-Identifier: GPL-2.0

//! The keywords that can follow an actor's name at the start of a step.

use super::{Function, Verb};
use crate::text::is;

/// The kernel's assertion macros. Each asserts that its condition does not hold.
#[rustfmt::skip]
pub(super) const ASSERTION_MACROS: &[&str] = &[
    "bug_on", "warn_on", "warn_on_once", "vm_bug_on", "vm_bug_on_page", "vm_bug_on_folio",
    "vm_warn_on", "vm_warn_on_once", "vm_warn_on_folio", "vm_warn_on_once_folio",
];

/// Returns the operation that `word` names, with the result of [`Function::by_name`] if `word` is a
/// kernel function.
pub(super) fn operation(word: &[u8]) -> Option<(Verb, Option<(&'static Function, bool)>)> {
    match Verb::NAMES.iter().position(|name| is(word, name)) {
        Some(index) => Some((Verb::ALL[index], None)),
        None => Function::by_name(word).map(|by_name| (by_name.0.verb, Some(by_name))),
    }
}

pub(super) fn operations() -> impl Iterator<Item = &'static str> {
    let verbs = Verb::NAMES.iter().copied();
    verbs.chain(["if"]).chain(Function::spellings())
}

pub(super) fn begins_a_step(word: &[u8]) -> bool {
    operations()
        .chain(ASSERTION_MACROS.iter().copied())
        .any(|name| is(word, name))
}
