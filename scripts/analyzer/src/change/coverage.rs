// SPDX-License-Identifier: GPL-2.0

//! Decides whether the scenarios, or the loads, have exercised all that changed in a function.

use super::{
    align::{follow, Difference, Edge, Side},
    booted::{self, Booted},
    INDIRECT,
};
use crate::{
    ir::{
        self,
        instrument::{is_condition, Mark, Program},
        Function, Name, Op, Operand, Type,
    },
    library::{Body, Library},
    primitives::{self, Role},
};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Deserialize;
use std::{mem::discriminant, path::PathBuf};

/// The function in the explorer's `c/harness.c` through which scenarios call the tree's code.
const ENTRY: &str = "storm_run";
/// The hooks for a free and for a barrier.
const EFFECTS: [&str; 2] = ["storm_freed", "storm_fence"];
const ATOMICS: &str = "include/linux/atomic/";

/// The marks of one exploration, as the host command sends them.
#[derive(Deserialize)]
pub(crate) struct Run {
    program: PathBuf,
    ran: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct Coverage {
    /// The marks that ran in a booted kernel. The other fields are for the explorer.
    booted: Option<Booted>,
    library: Library,
    /// The marks that ran, by symbol. A function that was not instrumented has no entry.
    marks: FxHashMap<Name, FxHashSet<Mark>>,
    /// The symbols that a scenario can reach. Boot code is not among them.
    reached: FxHashSet<Name>,
}

/// Why a function does not count as explored.
pub(crate) struct Shortfall {
    pub(crate) reason: String,
    /// The variables that are read by a condition which had only one outcome.
    pub(crate) switches: Vec<Name>,
}

pub(super) fn shortfall(reason: String) -> Shortfall {
    Shortfall {
        reason,
        switches: Vec::new(),
    }
}

fn role(function: &Function, at: usize) -> Option<Role> {
    function.insts[at]
        .callee()
        .and_then(|it| primitives::role(it))
}

impl Coverage {
    pub(crate) fn booted(run: &booted::Run) -> Result<Self, String> {
        Ok(Self {
            booted: Some(Booted::load(run)?),
            ..Self::default()
        })
    }

    pub(crate) fn is_booted(&self) -> bool {
        self.booted.is_some()
    }

    /// Returns the noun that messages use for what ran the code.
    fn runner(&self) -> &'static str {
        match self.booted {
            Some(_) => "load",
            None => "scenario",
        }
    }

    /// Combines runs of the same code that differ only in their boot. Returns `None` if there are
    /// no runs.
    pub(crate) fn load(runs: &[Run]) -> Result<Option<Self>, String> {
        let mut marks = FxHashMap::<Name, FxHashSet<Mark>>::default();
        let mut library = Library::default();
        for run in runs {
            let Program {
                unit,
                marks: numbered,
            } = ir::load(&run.program)?;
            let ran: FxHashSet<_> = run.ran.iter().collect();
            for (number, (position, mark)) in numbered
                .iter()
                .enumerate()
                .filter_map(|(n, it)| Some((n, (*it)?)))
            {
                let seen = marks
                    .entry(unit.functions[position].symbol.clone())
                    .or_default();
                seen.extend(ran.contains(&number).then_some(mark));
            }
            if library.units().next().is_none() {
                library.add(unit);
            }
        }
        if runs.is_empty() {
            return Ok(None);
        }
        let (mut reached, mut todo) = (FxHashSet::default(), vec![Name::from(ENTRY)]);
        while let Some(symbol) = todo.pop() {
            if let Some(body) = library
                .defined(0, &symbol)
                .filter(|_| reached.insert(symbol))
            {
                todo.extend(body.function.callees().cloned());
            }
        }
        Ok(Some(Self {
            booted: None,
            library,
            marks,
            reached,
        }))
    }

    /// Returns the copies of a function. Each file that uses an inline function has its own copy,
    /// which linking has renamed.
    fn copies<'a>(&'a self, function: &'a Function) -> impl Iterator<Item = Body> + 'a {
        let same =
            |it: &Body| it.function.name == function.name && it.function.file == function.file;
        self.library.bodies().filter(same)
    }

    /// Returns the marks that ran in any copy of `function` that has the same instructions.
    pub(crate) fn marks(&self, function: &Function) -> FxHashSet<Mark> {
        if let Some(booted) = &self.booted {
            return booted.marks(function);
        }
        let shape = |it: &Function| {
            it.insts
                .iter()
                .map(|it| discriminant(&it.op))
                .collect::<Vec<_>>()
        };
        let copies = self
            .copies(function)
            .filter(|it| shape(&it.function) == shape(function));
        copies
            .filter_map(|it| self.marks.get(&it.function.symbol))
            .flatten()
            .copied()
            .collect()
    }

    /// Returns whether a scenario ran the function. Being run by boot code does not count.
    pub(crate) fn has_run(&self, function: &Function) -> bool {
        let ran = |symbol| self.marks.get(symbol).is_some_and(|it| !it.is_empty());
        let symbols: Vec<_> = self
            .copies(function)
            .map(|it| it.function.symbol.clone())
            .collect();
        symbols
            .iter()
            .any(|it| self.reached.contains(it) && ran(it))
    }

    /// Returns whether the code that ran in this function wrote to shared memory, had a barrier or
    /// freed a page.
    fn had_effect(&self, symbol: &str, seen: &mut FxHashSet<Name>) -> bool {
        let Some(body) = self
            .library
            .defined(0, symbol)
            .filter(|_| seen.insert(symbol.into()))
        else {
            return EFFECTS.contains(&symbol);
        };
        let (function, marks) = (&body.function, self.marks.get(symbol));
        let ran = |at| marks.is_none_or(|it| it.contains(&Mark::Block(function.block_of(at))));
        let is_shared = |address: &Operand| match address {
            Operand::Inst(at) => function
                .slice(*at)
                .into_iter()
                .map(|it| &function.insts[it])
                .any(|it| {
                    matches!(
                        it.op,
                        Op::Address {
                            of: Type::Page | Type::Folio,
                            ..
                        }
                    ) || it
                        .operands
                        .iter()
                        .any(|it| matches!(it, Operand::Variable(..)))
                }),
            other => matches!(other, Operand::Variable(..)),
        };
        function
            .insts
            .iter()
            .enumerate()
            .filter(|it| ran(it.0))
            .any(|(_, inst)| match inst.op {
                Op::Atomic(_) | Op::Store { volatile: true } => true,
                Op::Store { .. } => is_shared(&inst.operands[1]),
                _ => inst.callee().is_some_and(|it| self.had_effect(it, seen)),
            })
    }

    /// Returns whether the call at `at` had an effect in any copy of `function`.
    fn call_had_effect(&self, function: &Function, at: usize) -> bool {
        self.copies(function).any(|copy| {
            let callee = copy.function.insts.get(at).and_then(|it| it.callee());
            callee.is_some_and(|it| self.had_effect(it, &mut FxHashSet::default()))
        })
    }
}

/// One version of a function, with the marks that ran in it.
struct Judged<'a> {
    library: &'a Library,
    body: &'a Body,
    runner: &'static str,
    marks: FxHashSet<Mark>,
    users: Vec<Vec<usize>>,
    /// The instructions that serve only a warning or an assertion, and change nothing.
    quiet: Vec<bool>,
    /// The blocks and the outcomes of branches that need not have run.
    excused: FxHashSet<Mark>,
}

impl<'a> Judged<'a> {
    fn new(library: &'a Library, body: &'a Body, coverage: &Coverage) -> Self {
        let function = &*body.function;
        let (users, mut quiet, mut depth) = (function.users(), Vec::new(), 0);
        let is_pure = |at: usize| !library.traits_of(body, &function.insts[at]).writes;
        for at in 0..function.insts.len() {
            let role = role(function, at);
            quiet.push((depth > 0 && is_pure(at)) || role.is_some_and(Role::only_reports));
            depth += i32::from(matches!(role, Some(Role::Assertion | Role::Warning)));
            depth -= i32::from(matches!(role, Some(Role::Asserted | Role::Warned)));
        }
        for at in (0..function.insts.len()).rev() {
            quiet[at] |=
                is_pure(at) && !users[at].is_empty() && users[at].iter().all(|&it| quiet[it]);
        }
        let marks = coverage.marks(function);
        let mut judged = Self {
            library,
            body,
            runner: coverage.runner(),
            marks,
            users,
            quiet,
            excused: FxHashSet::default(),
        };
        for at in (0..function.insts.len()).filter(|&it| function.insts[it].is_branch()) {
            judged.excuse_warning(at);
        }
        judged
    }

    fn function(&self) -> &'a Function {
        &self.body.function
    }

    fn went(&self, at: usize, value: bool) -> bool {
        self.marks.contains(&Mark::Outcome(at, value))
    }

    fn block_ran(&self, block: usize) -> bool {
        self.marks.contains(&Mark::Block(block))
    }

    /// Returns whether the branch tests a `WARN_ON()` that depends only on the refcount. The
    /// scenarios reach every count that a correct caller can, so only misuse fires that warning.
    fn handles_misuse(&self, branch: usize) -> bool {
        let function = self.function();
        let slice = function.slice(branch);
        let is_count = |name: &Name| {
            let callee = self.library.defined(self.body.unit, name);
            callee.is_some_and(|it| it.function.file.starts_with(ATOMICS))
                || primitives::role(name).is_some_and(|it| it == Role::Count || it.changes_count())
        };
        let mut calls = slice
            .iter()
            .filter(|&&it| role(function, it) != Some(Role::Warned));
        slice
            .iter()
            .any(|&it| role(function, it) == Some(Role::Warned))
            && calls.all(|&at| match function.insts[at].op {
                Op::Call => function.insts[at].callee().is_some_and(is_count),
                Op::Load { .. } | Op::Phi(_) | Op::Assembly(_) => false,
                _ => true,
            })
    }

    /// Excuses the outcome of a branch that was never taken, if that outcome only warns.
    fn excuse_warning(&mut self, branch: usize) {
        let function = self.function();
        let Some(way) = [0, 1]
            .into_iter()
            .find(|&it| !self.went(branch, it == 0) && self.went(branch, it != 0))
        else {
            return;
        };
        let start = function.successors(function.block_of(branch))[way];
        let region = function.reachable(start, |it| !self.block_ran(it));
        let blocks = || (0..region.len()).filter(|&it| region[it]);
        let insts = || blocks().flat_map(|it| function.blocks[it].clone());
        let other = follow(function, Some((branch, 1 - way)));
        let is_harmless = |at: usize| match &function.insts[at].op {
            Op::Jump(to) => (0..to.len()).all(|way| {
                let edge = follow(function, Some((at, way)));
                region[function.block_of(edge.to)]
                    || (edge.to, &edge.assigned) == (other.to, &other.assigned)
            }),
            Op::Return => false,
            _ => {
                !self
                    .library
                    .traits_of(self.body, &function.insts[at])
                    .writes
            }
        };
        let warns = insts().any(|it| role(function, it).is_some_and(Role::only_reports));
        if (warns && insts().all(is_harmless)) || self.handles_misuse(branch) {
            let marks: Vec<_> = blocks()
                .map(Mark::Block)
                .chain([Mark::Outcome(branch, way == 0)])
                .collect();
            self.excused.extend(marks);
        }
    }

    /// Returns whether only branches and warnings depend on the value.
    fn only_steers(&self, at: usize) -> bool {
        self.users[at].iter().all(|&user| {
            let inst = &self.function().insts[user];
            let converts = matches!(
                inst.op,
                Op::Cast { .. } | Op::Compare { .. } | Op::Binary(_)
            );
            self.quiet[user]
                || inst.is_branch()
                || (converts && inst.inputs().count() == 1 && self.only_steers(user))
        })
    }

    fn is_excused(&self, at: usize) -> bool {
        self.quiet[at]
            || self
                .excused
                .contains(&Mark::Block(self.function().block_of(at)))
    }

    /// Returns a condition that `at` computes or tests, with an outcome that it never had.
    fn untaken(&self, at: usize) -> Option<(usize, bool)> {
        let (function, inst) = (self.function(), &self.function().insts[at]);
        let tested = match inst.operands.first() {
            Some(&Operand::Inst(condition))
                if inst.op == Op::Select && is_condition(function, condition) =>
            {
                condition
            }
            _ if inst.is_branch() || (is_condition(function, at) && !self.only_steers(at)) => at,
            _ => return None,
        };
        let lacks = |&it: &bool| {
            !self.went(tested, it) && !self.excused.contains(&Mark::Outcome(tested, it))
        };
        [true, false].into_iter().find(lacks).map(|it| (tested, it))
    }

    fn edge_ran(&self, edge: &Edge) -> bool {
        let Some((at, way)) = edge.from else {
            return self.block_ran(0);
        };
        let mark = match self.function().insts[at].is_branch() {
            true => Mark::Outcome(at, way == 0),
            false => Mark::Block(self.function().block_of(at)),
        };
        self.marks.contains(&mark) || self.excused.contains(&mark) || self.is_excused(at)
    }

    /// Checks that all of `side` has run. Messages put `line_suffix` after each line number.
    fn check(&self, side: &Side, line_suffix: &str) -> Result<(), Shortfall> {
        let function = self.function();
        let line = |at| format!("line {}{line_suffix}", function.line_of(at));
        let runner = self.runner;
        let insts = || {
            side.insts
                .iter()
                .copied()
                .filter(|&it| !self.is_excused(it))
        };
        let ran = |at: &usize| self.block_ran(function.block_of(*at));
        if let Some((at, _)) = insts().filter(ran).find_map(|it| self.untaken(it)) {
            let operands = function
                .slice(at)
                .into_iter()
                .flat_map(|it| &function.insts[it].operands);
            let variables = operands.filter_map(|it| match it {
                Operand::Variable(name, 0) => Some(name.clone()),
                _ => None,
            });
            let reason = format!(
                "the {runner}s exercised only one outcome of a condition on {}",
                line(at)
            );
            return Err(Shortfall {
                reason,
                switches: variables.collect(),
            });
        }
        if let Some(at) = insts().find(|it| !ran(it)) {
            return Err(shortfall(format!("no {runner} runs {}", line(at))));
        }
        match side.edges.iter().find(|it| !self.edge_ran(it)) {
            Some(edge) => {
                let from = edge.from.map_or(0, |it| it.0);
                Err(shortfall(format!(
                    "no {runner} takes the path from {} to {}",
                    line(from),
                    line(edge.to)
                )))
            }
            None => Ok(()),
        }
    }
}

/// One version of a function, with its tree's code and coverage.
pub(crate) type Version<'a> = (&'a Library, &'a Body, &'a Coverage);

/// Checks that all the new code ran, and that each new condition had both outcomes.
pub(crate) fn check_added(
    (library, body, coverage): Version<'_>,
    difference: &Difference,
) -> Result<(), Shortfall> {
    let judged = Judged::new(library, body, coverage);
    if judged.marks.is_empty() {
        return Err(shortfall(format!("no {} calls it", judged.runner)));
    }
    judged.check(&difference.added, "")
}

/// Checks that all the removed code ran in the baseline. In the scenarios, a removed call must also
/// have had an effect.
pub(crate) fn check_removed(
    (library, body, coverage): Version<'_>,
    difference: &Difference,
) -> Result<(), Shortfall> {
    let (judged, function) = (Judged::new(library, body, coverage), &*body.function);
    judged.check(&difference.removed, " of the baseline")?;
    if coverage.is_booted() {
        return Ok(());
    }
    let is_idle = |&&at: &&usize| {
        let inst = &function.insts[at];
        let may_act = inst.op == Op::Call && library.traits_of(body, inst).writes;
        may_act && !judged.is_excused(at) && !coverage.call_had_effect(function, at)
    };
    match difference.removed.insts.iter().find(is_idle) {
        Some(&at) => Err(shortfall(format!(
            "the patch removes or changes the call of {}() on line {} of the baseline, but that \
             call had no effect in any scenario, so its purpose was not tested",
            function.insts[at].callee().map_or(INDIRECT, |it| it),
            function.line_of(at)
        ))),
        None => Ok(()),
    }
}
