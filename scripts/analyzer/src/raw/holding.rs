// SPDX-License-Identifier: GPL-2.0

//! What a function's own code shows about the references that it holds at a site.

use super::machine::{End, Machine, Start, Value};
use crate::{
    ir::{Binary, Function, Inst, Op, Operand, Relation},
    library::Body,
    primitives::{self, Role},
};

/// How many levels of wrappers are searched for an allocation.
const DEEPEST_WRAPPER: u32 = 6;

fn role(inst: &Inst) -> Option<Role> {
    primitives::role(inst.callee()?)
}

/// Strips the casts and the page-to-folio conversions from `operand`.
pub(super) fn origin<'a>(function: &'a Function, operand: &'a Operand) -> &'a Operand {
    let Operand::Inst(inst) = operand else {
        return operand;
    };
    let inst = &function.insts[*inst];
    let renames = match &inst.op {
        Op::Address {
            offset, strides, ..
        } => *offset == 0 && strides.is_empty(),
        Op::Cast { .. } => true,
        _ => role(inst) == Some(Role::Same),
    };
    match renames {
        true => origin(function, &inst.operands[0]),
        false => operand,
    }
}

/// Returns whether the instruction is assumed to give the same result for the same operands.
fn repeats(inst: &Inst) -> bool {
    matches!(
        inst.op,
        Op::Address { .. } | Op::Binary(_) | Op::Load { volatile: false }
    )
}

/// An instruction that acts on a page.
pub(super) struct Site<'a> {
    pub(super) machine: &'a Machine<'a>,
    pub(super) body: &'a Body,
    pub(super) at: usize,
    pub(super) page: &'a Operand,
}

impl Site<'_> {
    fn function(&self) -> &Function {
        &self.body.function
    }

    fn same(&self, left: &Operand, right: &Operand) -> bool {
        let function = self.function();
        match (origin(function, left), origin(function, right)) {
            (left, right) if left == right => true,
            (Operand::Inst(left), Operand::Inst(right)) => {
                let (left, right) = (&function.insts[*left], &function.insts[*right]);
                let mut pairs = left.operands.iter().zip(&right.operands);
                repeats(left) && left.op == right.op && pairs.all(|it| self.same(it.0, it.1))
            }
            _ => false,
        }
    }

    fn has_page(&self, inst: &Inst) -> bool {
        inst.op == Op::Call && inst.arguments().iter().any(|it| self.same(it, self.page))
    }

    fn is_put(&self, at: usize) -> bool {
        let inst = &self.function().insts[at];
        matches!(role(inst), Some(Role::Put | Role::PutN)) && self.has_page(inst)
    }

    /// Returns whether `operand` may refer to a different page after instruction `at`.
    fn redefines(&self, at: usize, operand: &Operand) -> bool {
        let function = self.function();
        let &Operand::Inst(made) = origin(function, operand) else {
            return false;
        };
        let (inst, other) = (&function.insts[made], &function.insts[at]);
        if !repeats(inst) {
            return made == at;
        }
        let is_overwritten = matches!((&inst.op, &other.op), (Op::Load { .. }, Op::Store { .. }))
            && self.same(&inst.operands[0], &other.operands[1]);
        is_overwritten || inst.operands.iter().any(|it| self.redefines(at, it))
    }

    /// Returns whether instruction `at` invalidates what is known about the page's references.
    fn disturbs(&self, at: usize) -> bool {
        let inst = &self.function().insts[at];
        let counts = || self.machine.library.traits_of(self.body, inst).counts;
        self.redefines(at, self.page) || (self.has_page(inst) && counts())
    }

    /// Returns whether `operand`, in `body`, is either a newly allocated page or NULL.
    fn is_new(&self, body: &Body, operand: &Operand, depth: u32) -> bool {
        let inst = match origin(&body.function, operand) {
            Operand::Inst(inst) if depth < DEEPEST_WRAPPER => &body.function.insts[*inst],
            other => return *other == Operand::Int(0),
        };
        if let Op::Phi(_) = inst.op {
            // Any other use of an incoming page could be a put that comes before the phi.
            let users = body.function.users();
            let are_unused = inst.inputs().all(|it| users[it].len() == 1);
            return are_unused
                && inst
                    .operands
                    .iter()
                    .all(|it| self.is_new(body, it, depth + 1));
        }
        let callee = inst
            .callee()
            .and_then(|it| self.machine.library.defined(body.unit, it));
        // Only inline wrappers count. A function in a C file may keep or put the page it returns.
        let wrapper = callee.filter(|it| it.function.file.ends_with(".h"));
        role(inst) == Some(Role::Allocate)
            || wrapper.is_some_and(|wrapper| {
                let returns = wrapper
                    .function
                    .insts
                    .iter()
                    .filter(|it| it.op == Op::Return);
                let mut results = returns.flat_map(|it| &it.operands);
                results.all(|it| self.is_new(&wrapper, it, depth + 1))
            })
    }

    /// Returns whether a speculative get of the page has succeeded if `condition` equals `truth`.
    fn has_got(&self, condition: &Operand, truth: bool) -> bool {
        let Operand::Inst(inst) = origin(self.function(), condition) else {
            return false;
        };
        let inst = &self.function().insts[*inst];
        match (&inst.op, &inst.operands[..]) {
            (
                Op::Compare {
                    relation: Relation::Equal,
                    negated,
                },
                [value, Operand::Int(0)],
            ) => self.has_got(value, truth == *negated),
            (Op::Binary(Binary::Xor), [value, Operand::Int(1)]) if inst.bits == 1 => {
                self.has_got(value, !truth)
            }
            _ => {
                let is_try = matches!(role(inst), Some(Role::TryGet | Role::TryGetN));
                truth && is_try && self.has_page(inst)
            }
        }
    }

    /// Returns whether every path to the site allocates or gets the page, and then does nothing
    /// that might drop that reference.
    pub(super) fn is_held(&self) -> bool {
        let function = self.function();
        let acquires = |at: usize| {
            let inst = &function.insts[at];
            let is_page = *origin(function, self.page) == Operand::Inst(at);
            (is_page && self.is_new(self.body, self.page, 0))
                || (role(inst) == Some(Role::Get) && self.has_page(inst))
        };
        // Walk backwards. The reference must be held before each instruction in `todo`.
        let (mut todo, mut seen) = (vec![self.at], vec![false; function.insts.len()]);
        while let Some(at) = todo.pop() {
            let block = function.block_of(at);
            if std::mem::replace(&mut seen[at], true) {
                continue;
            } else if at == 0 {
                return false;
            } else if at > function.blocks[block].start {
                if !acquires(at - 1) {
                    if self.disturbs(at - 1) {
                        return false;
                    }
                    todo.push(at - 1);
                }
                continue;
            }
            for (from, range) in function.blocks.iter().enumerate() {
                let jump = &function.insts[range.end - 1];
                for (way, &to) in function.successors(from).iter().enumerate() {
                    let has_got = || jump.is_branch() && self.has_got(&jump.operands[0], way == 0);
                    if to == block && !has_got() {
                        todo.push(range.end - 1);
                    }
                }
            }
        }
        true
    }

    /// Returns whether every path from `start` reaches a `goal` before the page is disturbed.
    fn leads(&self, start: usize, goal: impl Fn(usize) -> bool) -> bool {
        let function = self.function();
        let (mut todo, mut seen) = (vec![start + 1], vec![false; function.insts.len()]);
        while let Some(at) = todo.pop() {
            if goal(at) || std::mem::replace(&mut seen[at], true) {
                continue;
            }
            match &function.insts[at].op {
                Op::Jump(ways) => todo.extend(ways.iter().map(|&it| function.blocks[it].start)),
                Op::Return | Op::Unreachable => return false,
                _ if self.disturbs(at) => return false,
                _ => todo.push(at + 1),
            }
        }
        true
    }

    /// Returns whether every path from the site puts the page, so that a reference must remain.
    pub(super) fn is_put_later(&self) -> bool {
        self.leads(self.at, |at| self.is_put(at))
    }

    /// Returns the line of a put of the page from which every path reaches the site.
    pub(super) fn put_before(&self) -> Option<u32> {
        let mut puts = (0..self.function().insts.len()).filter(|&it| self.is_put(it));
        let put = puts.find(|&put| self.leads(put, |at| at == self.at));
        put.map(|it| self.function().line_of(it))
    }

    /// Returns whether the function warns before it reaches the site if `_refcount` is `dead`.
    pub(super) fn warns_if_dead(&self, dead: i32) -> bool {
        let &Operand::Param(param) = origin(self.function(), self.page) else {
            return false;
        };
        let mut arguments = vec![Value::Unknown; param];
        arguments.push(Value::PAGE);
        let start = Start {
            arguments,
            word: Some(dead),
            watch: Some(self.at),
            stops_at_warning: true,
            ..Start::default()
        };
        // A warning shows that callers must hold a reference. A mere test would race with a put.
        let outcomes = self.machine.run(self.body, &start);
        outcomes.iter().any(|it| it.warned)
            && outcomes
                .iter()
                .all(|it| it.arrivals.is_empty() && it.end != End::Lost)
    }
}
