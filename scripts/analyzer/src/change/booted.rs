// SPDX-License-Identifier: GPL-2.0

//! Maps the code that the loads ran in a booted kernel onto the analyzer's IR, by source position.

use super::{align::Difference, INDIRECT};
use crate::{
    ir::{
        self,
        instrument::{is_condition, kernel::Marked, Mark},
        Function, Inst, Name, Op, Place,
    },
    library::{Body, Library},
    primitives,
};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Deserialize;
use std::{collections::BTreeMap, path::PathBuf};

/// The function that replaces a barrier in the analyzer's IR.
const FENCE: &str = "storm_fence";

/// The marks of one booted kernel, as the host command sends them.
#[derive(Deserialize)]
pub(crate) struct Run {
    programs: Vec<PathBuf>,
    ran: FxHashSet<usize>,
    /// For each file that folio_storm's kernel patches edit, the lines that they add.
    inserted: BTreeMap<String, Vec<u32>>,
}

pub(super) struct Booted {
    functions: Vec<Marked>,
    ran: FxHashSet<usize>,
}

impl Booted {
    pub(super) fn load(run: &Run) -> Result<Self, String> {
        let mut functions = Vec::<Marked>::new();
        for program in &run.programs {
            functions.append(&mut ir::load(program)?);
        }
        for function in &mut functions {
            let Some(inserted) = run.inserted.get(&*function.file) else {
                continue;
            };
            let blocks = function.blocks.iter_mut().flat_map(|it| &mut it.1);
            for place in blocks.chain(function.tests.iter_mut().map(|it| &mut it.place)) {
                place.line = match inserted.binary_search(&place.line) {
                    Ok(_) => 0,
                    Err(before) => place.line - before as u32,
                };
            }
        }
        Ok(Self {
            functions,
            ran: run.ran.clone(),
        })
    }

    /// Adds the outcomes that each condition had to `marks`.
    ///
    /// All the conditions in a macro share one position, and the kernel's macro may have more of
    /// them than the analyzer's replacement. The last is the one that the macro's user wrote, so
    /// the conditions are paired from the end.
    fn outcomes(&self, function: &Function, copy: &Marked, marks: &mut FxHashSet<Mark>) {
        let mut theirs = BTreeMap::<(Place, bool), Vec<usize>>::new();
        for test in &copy.tests {
            theirs
                .entry((test.place, test.is_branch))
                .or_default()
                .push(test.number);
        }
        for (at, inst) in function.insts.iter().enumerate().rev() {
            let is_test = inst.is_branch() || is_condition(function, at);
            let twins = theirs.get_mut(&(inst.place, inst.is_branch()));
            if let Some(number) = twins.filter(|_| is_test).and_then(Vec::pop) {
                let went = |&way: &bool| self.ran.contains(&(number + usize::from(way)));
                marks.extend(
                    [false, true]
                        .into_iter()
                        .filter(went)
                        .map(|it| Mark::Outcome(at, it)),
                );
            }
        }
    }

    /// Returns the blocks that ran. A position counts only if no other block has code there.
    fn blocks(&self, function: &Function, copy: &Marked) -> Vec<usize> {
        let mut owners = BTreeMap::<Place, Option<usize>>::new();
        for (at, inst) in function.insts.iter().enumerate() {
            let block = function.block_of(at);
            let owner = owners.entry(inst.place).or_insert(Some(block));
            *owner = owner.filter(|&it| it == block && inst.place.line != 0);
        }
        let ran = copy.blocks.iter().filter(|it| self.ran.contains(&it.0));
        let entry = copy.blocks.first().filter(|it| self.ran.contains(&it.0));
        let placed = ran.flat_map(|it| &it.1).filter_map(|it| *owners.get(it)?);
        placed.chain(entry.map(|_| 0)).collect()
    }

    pub(super) fn marks(&self, function: &Function) -> FxHashSet<Mark> {
        let (mut marks, mut todo) = (FxHashSet::default(), Vec::new());
        let same = |it: &&Marked| it.name == function.name && it.file == function.file;
        for copy in self.functions.iter().filter(same) {
            self.outcomes(function, copy, &mut marks);
            todo.extend(self.blocks(function, copy));
        }
        while let Some(block) = todo.pop() {
            if !marks.insert(Mark::Block(block)) {
                continue;
            }
            let last = function.blocks[block].end - 1;
            match *function.successors(block) {
                [next] => todo.push(next),
                [yes, no] if function.insts[last].is_branch() => {
                    let taken = [(true, yes), (false, no)].into_iter();
                    let taken = taken.filter(|it| marks.contains(&Mark::Outcome(last, it.0)));
                    todo.extend(taken.map(|it| it.1));
                }
                _ => {}
            }
        }
        marks
    }
}

/// Counts the calls in `insts` of each function that may write memory, other than gets and puts.
fn acting_calls<'a>(
    library: &Library,
    body: &Body,
    insts: impl Iterator<Item = &'a Inst>,
) -> FxHashMap<Name, usize> {
    let mut calls = FxHashMap::default();
    for inst in insts.filter(|it| it.op == Op::Call && library.traits_of(body, it).writes) {
        let name = inst.callee().cloned().unwrap_or_else(|| INDIRECT.into());
        let role = primitives::role(&name);
        if !role.is_some_and(|it| it.changes_count() || it.only_reports()) {
            *calls.entry(name).or_default() += 1;
        }
    }
    calls
}

/// Returns why running the new code does not show that the removed code was unnecessary.
///
/// The tracker detects the effect of a missing get or put. It cannot tell what relied on a removed
/// barrier, lock or other call. A call that has only moved into a helper, or that another call
/// replaces, does not count as removed.
pub(super) fn untested_removal(
    (old_library, old): (&Library, &Body),
    (new_library, new): (&Library, &Body),
    difference: &Difference,
) -> Option<String> {
    let removed = || {
        difference
            .removed
            .insts
            .iter()
            .map(|&it| &old.function.insts[it])
    };
    let orders =
        |it: &&Inst| matches!(it.op, Op::Atomic(_)) || it.callee().is_some_and(|it| &**it == FENCE);
    if let Some(inst) = removed().find(orders) {
        let line = inst.place.line;
        return Some(format!(
            "the patch changes the barrier or atomic operation on line {line} of the baseline, \
             and an x86 guest cannot test memory ordering"
        ));
    }
    let mut gone = acting_calls(old_library, old, removed());
    let added = difference
        .added
        .insts
        .iter()
        .map(|&it| &new.function.insts[it]);
    let mut spare = 0;
    for (name, count) in acting_calls(new_library, new, added) {
        if let Some(left) = gone.get_mut(&name) {
            *left = left.saturating_sub(count);
            continue;
        }
        let helper = new_library.defined(new.unit, &name);
        let inner = helper.iter().flat_map(|it| it.function.callees());
        let moved = inner.filter(|it| gone.remove(*it).is_some()).count();
        spare += if moved == 0 { count } else { 0 };
    }
    gone.retain(|_, left| *left != 0);
    let name = gone
        .keys()
        .min()
        .filter(|_| gone.values().sum::<usize>() > spare)?;
    Some(format!(
        "the patch removes a call of {name}(), and the loads cannot show that nothing relied on it"
    ))
}
