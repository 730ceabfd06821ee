// SPDX-License-Identifier: GPL-2.0

//! Follows each reference along every path of a function.
//!
//! A path records facts about its values, so that it never takes a branch that contradicts an
//! earlier one. For each folio, it counts the references that the function holds. Each callee is
//! analyzed once, into a summary of what it does for each kind of result. Once other code may have
//! taken over a folio's reference, the analysis reports nothing more about that folio.

mod access;
mod batches;
mod calls;
mod exits;
mod facts;
mod finding;
mod folio;
mod merge;
pub(crate) mod mutate;
pub(crate) mod patch;
mod plan;
mod references;
mod report;
mod search;
mod state;
mod step;
mod summary;
pub(crate) mod sweep;

use crate::{
    ir::{Name, Op},
    library::{Body, Library, Units},
    primitives::{self, Role},
};
use finding::Finding;
use plan::Plan;
use rustc_hash::{FxHashMap, FxHashSet};
use search::Search;
use serde_json::json;
use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};
use summary::Summary;

/// How many paths that agree about every reference are kept apart. If a search exceeds its limits,
/// it is repeated with the next value.
const APART: [usize; 2] = [5, 1];
/// How many files deep a function's callees are read. Deeper callees are assumed to borrow their
/// arguments.
const DEEPEST_FILE: usize = 2;
/// How many calls deep callees are summarized. This bounds the analyzer's own stack.
const DEEPEST_CALL: usize = 40;

/// A function's file and name.
type Key = (Name, Name);

fn key(body: &Body) -> Key {
    (body.function.file.clone(), body.function.name.clone())
}

/// Returns the reason to show for a function whose search exceeded its limits.
fn cut_short(name: &str) -> String {
    format!("{name}() has too many paths for the analyzer to follow")
}

#[derive(Default)]
struct Analysis {
    /// `None` if the search was cut short, or if the function has too many different effects.
    summary: Option<Rc<Summary>>,
    is_complete: bool,
    findings: Vec<Finding>,
    balances: exits::Balances,
    kept: Vec<Finding>,
}

#[derive(Default)]
struct Analyzer {
    library: Library,
    /// The entry of a function is `None` while it is being analyzed, which stops recursion.
    analyses: FxHashMap<Key, Option<Rc<Analysis>>>,
    /// For each function, the analyses that used its summary, or would have if it had been loaded.
    users: FxHashMap<Name, FxHashSet<Key>>,
    stack: Vec<Key>,
    /// The callees that no unit defines, each with a C file that calls it.
    wanted: BTreeMap<Name, Name>,
    /// The callees that the host command has already been asked for.
    sought: BTreeMap<Name, Name>,
    /// 1 for a patched tree, and 0 for any other tree.
    side: usize,
}

impl Analyzer {
    fn note_use(&mut self, name: &Name) {
        self.users
            .entry(name.clone())
            .or_default()
            .extend(self.stack.last().cloned());
    }

    fn want(&mut self, name: &Name, caller: &Body) {
        self.note_use(name);
        if !self.sought.contains_key(name) {
            self.wanted
                .entry(name.clone())
                .or_insert_with(|| self.library.source(caller.unit));
        }
    }

    fn is_missing(&self, name: &Name) -> bool {
        self.sought.contains_key(name)
    }

    /// Returns whether a call of `name` may make a speculative get.
    fn speculates(&self, unit: usize, name: &str) -> bool {
        let is_try =
            |name: &str| matches!(primitives::role(name), Some(Role::TryGet | Role::TryGetN));
        is_try(name)
            || self
                .library
                .defined(unit, name)
                .is_some_and(|it| it.function.callees().any(|it| is_try(it)))
    }

    /// Drops every analysis that depends on the function `name`.
    fn forget(&mut self, name: &Name) {
        for user in self.users.remove(name).unwrap_or_default() {
            if self.analyses.remove(&user).is_some() {
                self.forget(&user.1);
            }
        }
    }

    fn follow(&mut self, body: &Body) -> Analysis {
        let (function, plan) = (&*body.function, Plan::new(&self.library, body));
        let mut search = |assumed: &BTreeSet<u32>| {
            APART
                .iter()
                .find_map(|&apart| Search::run(self, body, &plan, assumed, apart))
        };
        let Some(mut found) = search(&BTreeSet::new()) else {
            return Analysis::default();
        };
        let exits::Ends {
            states: exits,
            balances,
            kept,
        } = exits::check(function, &mut found);
        // If the function puts a folio on one path, assume that it owns that reference on all
        // paths. This is a guess, so it stays out of the summary.
        let assumed = found.put_unowned.iter().copied().filter(|&it| {
            matches!(
                function.insts[it as usize].op,
                Op::Call | Op::Load { .. } | Op::Address { .. }
            )
        });
        // A put of one array element says nothing about the other elements.
        let is_element = |&it: &u32| {
            let inst = &function.insts[it as usize];
            inst.op != Op::Call && inst.inputs().any(|it| function.insts[it].is_indexing())
        };
        let assumed: BTreeSet<_> = assumed.filter(|it| !is_element(it)).collect();
        if let Some(mut second) = (!assumed.is_empty()).then(|| search(&assumed)).flatten() {
            exits::check(function, &mut second);
            let is_about_those = |it: &(finding::Kind, folio::Site, _, _)| {
                it.0 == finding::Kind::Leak && it.1.is_some_and(|it| assumed.contains(&it))
            };
            found
                .faults
                .extend(second.faults.into_iter().filter(|it| is_about_those(&it.0)));
            found.balanced.extend(second.balanced);
        }
        let mut findings: Vec<Finding> = Vec::new();
        for (&(_, start, ..), fault) in &found.faults {
            let puts: Vec<_> = found
                .balanced
                .iter()
                .filter(|it| it.0 == start && start.is_some())
                .map(|it| it.1)
                .collect();
            if found.is_coarse && !fault.sure {
                continue;
            }
            let mut finding = fault.to_finding(function, &puts);
            finding.sure &= !found.is_coarse;
            let is_same = |it: &&mut Finding| {
                // Report only the first use of a folio after its reference is gone.
                let is_use = matches!(
                    it.kind,
                    finding::Kind::UseAfterPut | finding::Kind::UseWithoutReference
                );
                (it.kind, &it.origin) == (finding.kind, &finding.origin)
                    && (it.line == finding.line || (is_use && it.start == finding.start))
            };
            match findings.iter_mut().find(is_same) {
                Some(earlier) if finding.sure && !earlier.sure => *earlier = finding,
                Some(_) => {}
                None => findings.push(finding),
            }
        }
        findings.sort_by_key(|it| it.line);
        let summary = Summary::new(function, exits, self.library.traits(body)).map(Rc::new);
        Analysis {
            summary,
            is_complete: true,
            findings,
            balances,
            kept,
        }
    }

    fn analysis(&mut self, body: &Body) -> Option<Rc<Analysis>> {
        let key = key(body);
        self.note_use(&key.1);
        if let Some(known) = self.analyses.get(&key) {
            return known.clone();
        }
        if self.stack.len() == DEEPEST_CALL {
            return None;
        }
        self.analyses.insert(key.clone(), None);
        self.stack.push(key.clone());
        let analysis = Rc::new(self.follow(body));
        self.stack.pop();
        self.analyses.insert(key, Some(analysis.clone()));
        Some(analysis)
    }

    fn summary(&mut self, body: &Body) -> Option<Rc<Summary>> {
        self.analysis(body)?.summary.clone()
    }

    fn was_cut_short(&self, body: &Body) -> bool {
        matches!(self.analyses.get(&key(body)), Some(Some(analysis)) if analysis.summary.is_none())
    }

    /// Returns whether the function gets, puts or looks up a folio, directly or through a callee.
    fn is_worth_following(&self, body: &Body) -> bool {
        self.library.traits(body).counts
            && primitives::role(&body.function.name).is_none_or(|it| it == Role::Stable)
    }

    fn analyze_all(&mut self, bodies: &[Body]) -> Vec<Rc<Analysis>> {
        let analyze = |body| match self.is_worth_following(body) {
            true => self.analysis(body).unwrap_or_default(),
            false => Rc::new(Analysis {
                is_complete: true,
                ..Analysis::default()
            }),
        };
        bodies.iter().map(analyze).collect()
    }

    /// Asks the host command for the files that define the functions `wanted`.
    fn fetch(&mut self, mut wanted: BTreeMap<Name, Name>) -> Result<(), String> {
        wanted.retain(|name, _| !self.sought.contains_key(name));
        if wanted.is_empty() {
            return Ok(());
        }
        let Units { units } = crate::ask(json!({ "define": wanted, "side": self.side }))?;
        let mut names: Vec<_> = wanted.keys().cloned().collect();
        for path in units {
            let known = self.library.units().count();
            if self.library.load(&path)? == known {
                names.extend(
                    self.library
                        .bodies_of(known)
                        .filter(|it| !it.function.is_static)
                        .map(|it| it.function.name.clone()),
                );
            }
        }
        self.sought.append(&mut wanted);
        names.iter().for_each(|it| self.forget(it));
        Ok(())
    }

    /// Analyzes `bodies`, after asking the host command for the files that define their callees.
    fn analyze_with_callees(&mut self, bodies: &[Body]) -> Result<Vec<Rc<Analysis>>, String> {
        for _ in 0..DEEPEST_FILE {
            self.wanted.clear();
            self.analyze_all(bodies);
            if self.wanted.is_empty() {
                break;
            }
            let wanted = std::mem::take(&mut self.wanted);
            self.fetch(wanted)?;
        }
        Ok(self.analyze_all(bodies))
    }
}
