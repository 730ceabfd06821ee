// SPDX-License-Identifier: GPL-2.0

//! Pairs the functions of two trees, and recognizes changes that only rename.

use super::align::difference;
use crate::{
    ir::{Function, Name, Op, Operand},
    library::{Body, Library},
};
use std::collections::{BTreeMap, BTreeSet};

/// The wrappers in this header do not depend on the config, so a call of a wrapper equals a call of
/// the function that it wraps.
const PRIMITIVES: &str = "include/linux/page_ref.h";
const DEEPEST_WRAPPER: usize = 4;

/// A function's file and name.
pub(crate) type Key = (Name, Name);

pub(crate) struct Pairs<'a> {
    libraries: [&'a Library; 2],
    /// For each tree, its functions in the files that are compared.
    pub(crate) functions: [BTreeMap<Key, Body>; 2],
    /// For each moved or renamed function, its file and name in the baseline.
    pub(crate) origins: BTreeMap<Key, Key>,
    /// The names that only one of the trees has.
    one_sided: BTreeSet<Name>,
}

/// If the function consists of a single call, returns that call's operands in terms of the
/// function's own parameters.
fn wrapped(function: &Function) -> Option<Vec<Operand>> {
    let plain = |operand: &Operand| match operand {
        Operand::Inst(at) => match &function.insts[*at].op {
            Op::Address {
                offset: 0, strides, ..
            } if strides.is_empty() => Some(function.insts[*at].operands[0].clone())
                .filter(|it| !matches!(it, Operand::Inst(_))),
            _ => None,
        },
        _ => Some(operand.clone()),
    };
    let [ref addresses @ .., ref call, ref end] = function.insts[..] else {
        return None;
    };
    let returns_it = end
        .operands
        .iter()
        .all(|it| *it == Operand::Inst(addresses.len()));
    let simple = addresses
        .iter()
        .all(|it| matches!(it.op, Op::Address { .. }));
    call.callee()
        .filter(|_| end.op == Op::Return && returns_it && simple)?;
    call.operands.iter().map(plain).collect()
}

impl<'a> Pairs<'a> {
    pub(crate) fn new(libraries: [&'a Library; 2], compared: impl Fn(&str) -> bool) -> Self {
        let all = libraries.map(|library| {
            let mut functions = BTreeMap::new();
            for body in library
                .bodies()
                .filter(|it| !it.function.file.starts_with('/'))
            {
                let key = (body.function.file.clone(), body.function.name.clone());
                functions.entry(key).or_insert(body);
            }
            functions
        });
        // An unchanged inline function is compiled only in a tree that calls it, so it must not
        // count as added or removed.
        let functions = [0, 1].map(|side| {
            let kept = all[side]
                .iter()
                .filter(|(key, _)| compared(&key.0) || all[1 - side].contains_key(*key));
            kept.map(|(key, body)| (key.clone(), body.clone()))
                .collect::<BTreeMap<_, _>>()
        });
        let only = |side: usize| -> Vec<Key> {
            functions[side]
                .keys()
                .filter(|it| !functions[1 - side].contains_key(*it))
                .cloned()
                .collect()
        };
        let (mut gone, new) = (only(0), only(1));
        let one_sided = gone.iter().chain(&new).map(|it| it.1.clone()).collect();
        let mut pairs = Self {
            libraries,
            functions,
            origins: BTreeMap::new(),
            one_sided,
        };
        // One renamed function may call another, so the match by code takes several passes.
        for by_name in [true, false, false, false] {
            for key in &new {
                let matches = |old: &Key| {
                    if by_name {
                        old.1 == key.1
                    } else {
                        pairs.have_same_code(old, key)
                    }
                };
                if let Some(found) = gone
                    .iter()
                    .position(matches)
                    .filter(|_| !pairs.origins.contains_key(key))
                {
                    pairs.origins.insert(key.clone(), gone.remove(found));
                }
            }
        }
        pairs
    }

    pub(crate) fn origin(&self, key: &Key) -> Option<(&Key, &Body)> {
        self.functions[0].get_key_value(self.origins.get(key).unwrap_or(key))
    }

    /// Returns the function with its calls of wrappers expanded, and with the old names of callees.
    fn plain(&self, side: usize, key: &Key) -> Function {
        let body = &self.functions[side][key];
        let mut function = Function::clone(&body.function);
        for inst in function.insts.iter_mut().filter(|it| it.callee().is_some()) {
            for _ in 0..DEEPEST_WRAPPER {
                let callee = inst
                    .callee()
                    .and_then(|it| self.libraries[side].defined(body.unit, it));
                let see_through = |it: &Body| {
                    &*it.function.file == PRIMITIVES || self.one_sided.contains(&it.function.name)
                };
                let Some(inner) = callee
                    .filter(see_through)
                    .and_then(|it| wrapped(&it.function))
                else {
                    break;
                };
                let substitute = |it| match it {
                    Operand::Param(position) => inst.operands[position].clone(),
                    _ => it,
                };
                inst.operands = inner.into_iter().map(substitute).collect();
            }
            let renamed = self
                .origins
                .iter()
                .find(|(new, _)| side == 1 && Some(&new.1) == inst.callee());
            if let (Some((_, old)), Some(callee)) = (renamed, inst.operands.last_mut()) {
                *callee = Operand::Function(old.1.clone());
            }
        }
        function
    }

    /// Returns whether the two functions differ at most in the names by which they call the same
    /// code.
    pub(crate) fn have_same_code(&self, old: &Key, new: &Key) -> bool {
        let prototype = |side: usize, key| &self.functions[side][key].function.prototype;
        prototype(0, old) == prototype(1, new)
            && difference(Some(&self.plain(0, old)), &self.plain(1, new)).is_empty()
    }
}
