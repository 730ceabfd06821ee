// SPDX-License-Identifier: GPL-2.0

//! What a tree's words mean, and what each of its helpers does to one, as running them shows.

use super::machine::{End, Globals, Machine, Outcome, Start, Value};
use crate::{
    ir::Name,
    library::{Body, Library},
    primitives::{self, Role},
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// The header of the helpers through which callers reach the word.
pub(super) const HEADER: &str = "include/linux/page_ref.h";
const PUT: &str = "folio_put";
const GET: &str = "folio_try_get";
const FREEZE: &str = "folio_ref_freeze";
/// The words that may stand for one reference. The count may be biased, or have a flag below it.
const ONES: [i32; 3] = [1, 0, 2];
/// Gets that fail may still move a word towards the live ones, so a few are tried.
const GETS: usize = 3;
/// It stands in for an argument whose value is not known.
pub(super) const SOME: i64 = 2;
/// Two counts from which a store leaves the same word, and an addition does not.
pub(super) const COUNTS: [i32; 2] = [5, 9];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Operation {
    Store,
    Increment,
    Decrement,
    /// It may write the word, in a way that could not be followed.
    Unknown,
}

/// What some code does to the word of a live page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Effect {
    Stores(i32),
    Adds(i32),
    Unknown,
}

impl Effect {
    /// `run` gives the outcomes from a word. None if it leaves both `words` as they are.
    pub(super) fn of(words: [i32; 2], run: impl Fn(i32) -> Vec<Outcome>) -> Option<Self> {
        let [first, second] = words.map(|word| {
            let ended = run(word).into_iter().filter(|it| it.end != End::Left);
            let changed = ended.map(|it| it.word).filter(|&it| it != Some(word));
            changed.collect::<BTreeSet<_>>()
        });
        let added = |new: i32, old: usize| new.wrapping_sub(words[old]);
        Some(match (first.first(), second.first()) {
            (None, None) => return None,
            // It stores one of the two words, which changes only the other.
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

/// One protocol of a tree. There are several if global variables choose between them.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Protocol {
    pub(super) dead: i32,
    /// The word of a page with one reference, and what each further reference adds.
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

/// The functions that may be helpers.
pub(super) fn candidates(library: &Library) -> impl Iterator<Item = Body> + '_ {
    library.bodies().filter(|it| {
        &*it.function.file == HEADER || primitives::role(&it.function.name) == Some(Role::FirstGet)
    })
}

/// The functions that the protocol is made of, by file and name. Their accesses are not sites.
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

/// Where the word is in a `struct page`: it is what a put updates.
pub(super) fn offset(machine: &Machine<'_>) -> Option<i64> {
    let start = Start {
        arguments: vec![Value::PAGE],
        ..Start::default()
    };
    let outcomes = machine.run(&named(machine.library, PUT)?, &start);
    outcomes.iter().find_map(|it| it.updated)
}

/// The protocols that a last put and a freeze show. None if one of those cannot be followed.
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
    /// The word of a page with that many references.
    pub(super) fn live(&self, count: i32) -> i32 {
        let more = count.wrapping_sub(1).wrapping_mul(self.step);
        self.one.wrapping_add(more)
    }

    /// Calls `body` on a page that has `word`. [`SOME`] stands in for what `arguments` lack.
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

    /// Whether a speculative get would take a page that rests at `word`, if that can be told.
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

    /// None for a function that leaves the word alone, and for a get or a put that tells its caller
    /// of a dead page or of the last reference.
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
