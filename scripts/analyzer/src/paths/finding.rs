// SPDX-License-Identifier: GPL-2.0

//! Turns a fault on a path into a finding, which describes the path in a few source lines.

use super::{facts::Facts, folio::Site, state::Input};
use crate::ir::{Function, Name, Op};
use serde::Serialize;
use std::rc::Rc;

/// The most branches that a finding shows.
const MOST_BRANCHES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Leak,
    ExtraPut,
    UseAfterPut,
    FreedWhileCounted,
    UseWithoutReference,
    MissingRecheck,
    LeftFrozen,
    Assertion,
}

/// The jumps that a path has made, latest first. Each is an instruction and its target block.
#[derive(Clone, Default)]
pub(super) struct Trail(Option<Rc<(usize, usize, Trail)>>);

impl Trail {
    pub(super) fn push(&mut self, jump: usize, to: usize) {
        *self = Self(Some(Rc::new((jump, to, std::mem::take(self)))));
    }

    /// Returns the jumps since the path last passed the instruction `start`, earliest first.
    fn since(&self, function: &Function, start: Site) -> Vec<(usize, usize)> {
        let (mut jumps, mut next) = (Vec::new(), self);
        let block = start.map(|it| function.block_of(it as usize));
        while let Some((jump, to, earlier)) = next.0.as_deref() {
            jumps.push((*jump, *to));
            if Some(function.block_of(*jump)) == block {
                break;
            }
            next = earlier;
        }
        jumps.reverse();
        jumps
    }
}

/// How one path treats an input: the net references that it gains, and the result that it returns.
#[derive(Clone)]
pub(super) struct Contrast {
    pub(super) input: Input,
    pub(super) balance: i8,
    pub(super) result: Facts,
}

impl Contrast {
    pub(super) fn fails(&self) -> bool {
        self.result.highest() < 0
    }
}

/// A fault in the form in which the search records it.
#[derive(Clone)]
pub(super) struct Fault {
    pub(super) kind: Kind,
    /// False if the fault rests on a guess. It is then reported only if a patch introduces it.
    pub(super) sure: bool,
    pub(super) message: String,
    /// The earlier events in the folio's history, earliest first.
    pub(super) before: Vec<(Site, &'static str)>,
    pub(super) at: usize,
    pub(super) what: &'static str,
    pub(super) trail: Trail,
    /// For a fault at a return: where the path lost its last pointer to the folio.
    pub(super) dropped: Site,
    pub(super) contrast: Option<Contrast>,
}

#[derive(Clone, Serialize)]
pub(crate) struct Step {
    line: u32,
    what: String,
}

#[derive(Clone, Serialize)]
pub(crate) struct Finding {
    pub(crate) kind: Kind,
    pub(crate) sure: bool,
    pub(crate) function: Name,
    pub(crate) file: Name,
    pub(crate) line: u32,
    message: String,
    steps: Vec<Step>,
    /// The function that the folio came from. Unlike a line, it stays the same when the code moves.
    #[serde(skip)]
    pub(super) origin: Name,
    #[serde(skip)]
    pub(super) start: Site,
    /// Whether some other path puts this reference.
    #[serde(skip)]
    pub(super) is_put_elsewhere: bool,
    /// A hash of the last two calls up to the fault. It separates findings with the same origin.
    #[serde(skip)]
    pub(super) context: u64,
    #[serde(skip)]
    pub(super) contrast: Option<Contrast>,
}

/// Returns the name that a message uses for the callee at `site`.
pub(super) fn called(function: &Function, site: Site) -> String {
    match site.and_then(|it| function.insts[it as usize].callee()) {
        Some(name) => format!("{}()", name.trim_end_matches("_noprof")),
        None if site.is_some_and(|it| function.insts[it as usize].op == Op::Call) => {
            "a function pointer".into()
        }
        None => "memory".into(),
    }
}

impl Fault {
    /// Returns the `return`, `goto`, `break` or `continue` by which the path abandons the folio.
    fn exit_jump(&self, function: &Function, jumps: &[(usize, usize)]) -> Option<usize> {
        let is_written = |&&(jump, to): &&(usize, usize)| {
            let inst = &function.insts[jump];
            !inst.is_branch() && inst.place.line != 0 && to != function.block_of(jump) + 1
        };
        let from = |site: u32| {
            jumps
                .iter()
                .position(|it| function.block_of(it.0) == function.block_of(site as usize))
        };
        let found = match self.dropped.and_then(from) {
            Some(position) => jumps[position..].iter().find(is_written),
            None => jumps.iter().rfind(is_written),
        };
        found.map(|it| it.0)
    }

    /// Returns the path's exit jump, which separates paths that end at the same `ret` instruction.
    pub(super) fn last_exit_jump(&self, function: &Function) -> Site {
        self.exit_jump(function, &self.trail.since(function, None))
            .map(|it| it as u32)
    }

    /// Builds the finding. `puts` are the instructions at which other paths put the same reference.
    pub(super) fn to_finding(&self, function: &Function, puts: &[usize]) -> Finding {
        let start = self.before.iter().find_map(|it| it.0);
        let mut jumps = self.trail.since(function, start);
        let mut end = self.at;
        if function.insts[end].op == Op::Return && self.kind != Kind::UseAfterPut {
            end = self.exit_jump(function, &jumps).unwrap_or(end);
            jumps.truncate(
                jumps
                    .iter()
                    .rposition(|it| it.0 == end)
                    .unwrap_or(jumps.len()),
            );
        }
        jumps.retain(|it| function.insts[it.0].is_branch() && function.insts[it.0].place.line != 0);
        // A branch is decisive if its other outcome can still reach a put, and this outcome cannot.
        let home = start.map(|it| function.block_of(it as usize));
        let reached = |block| {
            let reachable = function.reachable(block, |it| Some(it) != home);
            puts.iter()
                .filter(|&&it| reachable[function.block_of(it)])
                .count()
        };
        let matters = |&(jump, to): &(usize, usize)| {
            reached(to) == 0
                && function
                    .successors(function.block_of(jump))
                    .iter()
                    .any(|&it| reached(it) > 0)
        };
        let decisive = jumps
            .iter()
            .position(matters)
            .map_or(jumps.len(), |it| it + 1);
        let shown = jumps[..decisive].iter().rev().take(if puts.is_empty() {
            MOST_BRANCHES
        } else {
            MOST_BRANCHES - 1
        });

        let line = |at: usize| function.line_of(at);
        let mut branches = Vec::new();
        for &(jump, to) in shown.rev() {
            let next = line(function.blocks[to].start);
            branches.retain(|it: &Step| it.line != line(jump));
            if next != line(jump) {
                branches.push(Step {
                    line: line(jump),
                    what: format!("the branch to line {next} is taken"),
                });
            }
        }
        let events = self.before.iter().filter_map(|&(site, what)| {
            Some(Step {
                line: line(site? as usize),
                what: what.into(),
            })
        });
        let mut steps: Vec<_> = events.collect();
        steps.dedup_by_key(|it| it.line);
        for branch in branches {
            let position = steps
                .iter()
                .skip(1)
                .position(|it| it.line > branch.line)
                .map_or(steps.len(), |it| it + 1);
            steps.insert(position, branch);
        }
        steps.push(Step {
            line: line(end),
            what: self.what.into(),
        });
        let calls = function.insts[..=end]
            .iter()
            .rev()
            .filter_map(|it| it.callee());
        Finding {
            kind: self.kind,
            sure: self.sure,
            function: function.name.clone(),
            file: function.file.clone(),
            line: line(end),
            message: self.message.clone(),
            steps,
            origin: called(function, start).into(),
            start,
            is_put_elsewhere: !puts.is_empty(),
            context: crate::ir::hash(calls.take(2).collect::<Vec<_>>()),
            contrast: self.contrast.clone(),
        }
    }
}
