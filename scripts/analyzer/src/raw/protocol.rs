// SPDX-License-Identifier: GPL-2.0

//! Learns what the raw values of `_refcount` mean in a tree, and what each helper does to them, by
//! running the tree's code.

use super::machine::{End, Globals, Machine, Outcome, Start, Value};
use crate::{
    ir::Name,
    library::{Body, Library},
    primitives::{self, Role},
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// The header with the helpers through which callers access `_refcount`.
pub(super) const HEADER: &str = "include/linux/page_ref.h";
const PUT: &str = "folio_put";
const GET: &str = "folio_try_get";
const FREEZE: &str = "folio_ref_freeze";
/// The raw values that may mean one reference. The count may be biased, or have a flag in bit 0.
const ONES: [i32; 3] = [1, 0, 2];
/// How many gets in a row are tried, since a failed get may move the value towards a live one.
const GETS: usize = 3;
/// The value that is passed for an unknown argument.
pub(super) const SOME: i64 = 2;
/// Two starting counts. A store gives the same result from both, and an addition does not.
pub(super) const COUNTS: [i32; 2] = [5, 9];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Operation {
    Store,
    Increment,
    Decrement,
    /// The code may write `_refcount`, but the effect could not be determined.
    Unknown,
}

/// What some code does to the `_refcount` of a live page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Effect {
    Stores(i32),
    Adds(i32),
    Unknown,
}

impl Effect {
    /// Classifies the code that `run` executes, by running it from both `words`. Returns `None` if
    /// it changes neither.
    pub(super) fn of(words: [i32; 2], run: impl Fn(i32) -> Vec<Outcome>) -> Option<Self> {
        let [first, second] = words.map(|word| {
            let ended = run(word).into_iter().filter(|it| it.end != End::Left);
            let changed = ended.map(|it| it.word).filter(|&it| it != Some(word));
            changed.collect::<BTreeSet<_>>()
        });
        let added = |new: i32, old: usize| new.wrapping_sub(words[old]);
        Some(match (first.first(), second.first()) {
            (None, None) => return None,
            // A store of one of the two starting values changes only the other.
            (None, Some(&Some(new))) if new == words[0] => Self::Stores(new),
            (Some(&Some(new)), None) if new == words[1] => Self::Stores(new),
            (Some(&Some(new)), _) if first == second => Self::Stores(new),
            (Some(&Some(a)), Some(&Some(b))) if added(a, 0) == added(b, 1) => {
                Self::Adds(added(a, 0))
            }
            _ => Self::Unknown,
        })
    }

    pub(super) fn operation(self) -> Operation {
        match self {
            Self::Stores(_) => Operation::Store,
            Self::Adds(1..) => Operation::Increment,
            Self::Adds(_) => Operation::Decrement,
            Self::Unknown => Operation::Unknown,
        }
    }
}

/// A function that takes a page, and stores its count or changes it without a test.
#[derive(Clone, Copy, Hash, Serialize, Deserialize)]
pub(crate) struct Helper {
    pub(super) operation: Operation,
    /// The position of the page among its arguments.
    pub(super) page: usize,
}

/// One refcount protocol of a tree. A tree has several if global variables choose between them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Protocol {
    pub(super) dead: i32,
    /// The raw value of a page with one reference. Each further reference adds `step`.
    pub(super) one: i32,
    pub(super) step: i32,
    globals: Globals,
}

pub(super) fn named(library: &Library, name: &str) -> Option<Body> {
    library.bodies().find(|it| &*it.function.name == name)
}

fn page_of(body: &Body) -> Option<usize> {
    let params = &body.function.signature.params;
    params.iter().position(|it| it.is_page())
}

/// Returns the functions that may be helpers.
pub(super) fn candidates(library: &Library) -> impl Iterator<Item = Body> + '_ {
    library.bodies().filter(|it| {
        &*it.function.file == HEADER || primitives::role(&it.function.name) == Some(Role::FirstGet)
    })
}

/// Returns the functions that implement the protocol, by file and name. Their accesses are not
/// sites.
pub(super) fn parts(library: &Library) -> BTreeSet<(Name, Name)> {
    let entries = [PUT, GET].into_iter().filter_map(|it| named(library, it));
    let mut todo: Vec<_> = candidates(library).chain(entries).collect();
    let mut found = BTreeSet::new();
    while let Some(body) = todo.pop() {
        if found.insert((body.function.file.clone(), body.function.name.clone())) {
            let callees = body.function.callees();
            let inside = callees.filter(|it| primitives::role(it) != Some(Role::Free));
            todo.extend(inside.filter_map(|it| library.resolve(body.unit, it)));
        }
    }
    found
}

/// Returns the offset of `_refcount` in a `struct page`, which is the member that a put updates.
pub(super) fn offset(machine: &Machine<'_>) -> Option<i64> {
    let start = Start {
        arguments: vec![Value::PAGE],
        ..Start::default()
    };
    let outcomes = machine.run(&named(machine.library, PUT)?, &start);
    outcomes.iter().find_map(|it| it.updated)
}

/// Finds the protocols by running a last put and a freeze. Returns `None` if the value that either
/// leaves cannot be determined.
pub(super) fn protocols(machine: &Machine<'_>) -> Option<BTreeSet<Protocol>> {
    let run = |name, word| {
        let start = Start {
            arguments: vec![Value::PAGE, Value::Int(1)],
            word: Some(word),
            ..Start::default()
        };
        named(machine.library, name).map_or(Vec::new(), |it| machine.run(&it, &start))
    };
    let frees = |it: &Outcome| it.end == End::Freed;
    let mut puts = ONES.into_iter().map(|one| (one, run(PUT, one)));
    let (one, puts) = puts.find(|it| it.1.iter().any(frees))?;
    let freezes = run(FREEZE, one);
    let frozen = freezes.iter().filter(|it| it.result.truth() == Some(true));
    let mut found = BTreeSet::new();
    for outcome in puts
        .iter()
        .filter(|it| frees(it) || it.end == End::Lost)
        .chain(frozen)
    {
        let mut protocol = Protocol {
            dead: outcome.word?,
            one,
            step: 1,
            globals: outcome.globals.clone(),
        };
        let get = named(machine.library, GET);
        let got = get.map_or(Vec::new(), |it| protocol.run(machine, &it, &[], one));
        let mut steps = got.iter().filter_map(|it| it.word?.checked_sub(one));
        protocol.step = steps.find(|&it| it > 0).unwrap_or(1);
        found.insert(protocol);
    }
    Some(found)
}

impl Protocol {
    /// Returns the raw value of a page that has `count` references.
    pub(super) fn live(&self, count: i32) -> i32 {
        let more = count.wrapping_sub(1).wrapping_mul(self.step);
        self.one.wrapping_add(more)
    }

    /// Runs `body` on a page whose raw value is `word`. Unknown `arguments` become [`SOME`].
    pub(super) fn run(
        &self,
        machine: &Machine<'_>,
        body: &Body,
        arguments: &[Option<i64>],
        word: i32,
    ) -> Vec<Outcome> {
        let argument = |position| match arguments.get(position) {
            _ if Some(position) == page_of(body) => Value::PAGE,
            Some(&Some(int)) => Value::Int(int),
            _ => Value::Int(SOME),
        };
        let start = Start {
            arguments: (0..body.function.params.len()).map(argument).collect(),
            word: Some(word),
            globals: self.globals.clone(),
            ..Start::default()
        };
        let mut outcomes = machine.run(body, &start);
        outcomes.retain(|it| it.end != End::Left || it.warned);
        outcomes
    }

    /// Returns whether a speculative get succeeds on the raw value `word`, or `None` if that is
    /// unknown.
    pub(super) fn is_gettable(&self, machine: &Machine<'_>, word: i32) -> Option<bool> {
        let get = named(machine.library, GET)?;
        let mut words = BTreeSet::from([word]);
        for _ in 0..GETS {
            let before = std::mem::take(&mut words).into_iter();
            for outcome in before.flat_map(|it| self.run(machine, &get, &[], it)) {
                if outcome.result.truth()? {
                    return Some(true);
                }
                words.insert(outcome.word?);
            }
        }
        Some(false)
    }

    pub(super) fn effect(
        &self,
        machine: &Machine<'_>,
        body: &Body,
        arguments: &[Option<i64>],
    ) -> Option<Effect> {
        let words = COUNTS.map(|it| self.live(it));
        Effect::of(words, |word| self.run(machine, body, arguments, word))
    }

    /// Classifies `body` as a helper. Returns `None` if it leaves `_refcount` alone, or if it is a
    /// get or a put that tells its caller about a dead page or the last reference.
    pub(super) fn helper(&self, machine: &Machine<'_>, body: &Body) -> Option<Helper> {
        let page = page_of(body)?;
        let effect = self.effect(machine, body, &[])?;
        let says = |word, truth| {
            let outcomes = self.run(machine, body, &[], word);
            let mut said = outcomes.iter();
            said.any(|it| it.result.truth() == Some(truth) || (truth && it.end == End::Freed))
        };
        let shared = self.live(COUNTS[0]);
        let tests = match effect {
            Effect::Adds(1..) => says(shared, true) && says(self.dead, false),
            Effect::Adds(added) => {
                let last = self.live(added.wrapping_neg() / self.step);
                says(last, true) && !says(shared, true)
            }
            _ => false,
        };
        let operation = effect.operation();
        (!tests).then_some(Helper { operation, page })
    }
}
