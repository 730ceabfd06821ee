// SPDX-License-Identifier: GPL-2.0

//! The properties of a function that are computed once, before any path is followed.

use crate::{
    ir::{hash, Function, Op, Operand},
    library::{Body, Library},
    primitives::{self, Role},
};
use rustc_hash::FxHashMap;

pub(super) struct Plan {
    /// For each block, its position in reverse postorder. Only a loop jumps to an earlier position.
    pub(super) rank: Vec<usize>,
    /// For each block, the instructions whose results are used after its end.
    live_out: Vec<Vec<bool>>,
    /// For each instruction, a hash of the expression that it computes.
    pub(super) numbers: Vec<u64>,
    /// For each instruction, whether another instruction computes the same expression.
    pub(super) recurs: Vec<bool>,
    /// For each register, whether it is used as a page or a folio.
    pub(super) is_page: Vec<bool>,
    pub(super) is_used: Vec<bool>,
}

pub(super) fn register(function: &Function, operand: &Operand) -> Option<usize> {
    match operand {
        Operand::Param(param) => Some(*param),
        Operand::Inst(inst) => Some(function.params.len() + inst),
        _ => None,
    }
}

fn ranks(function: &Function) -> Vec<usize> {
    let count = function.blocks.len();
    let (mut rank, mut seen, mut next) = (vec![0; count], vec![false; count], count);
    let mut stack = vec![(0, 0)];
    seen[0] = true;
    while let Some((block, way)) = stack.pop() {
        // Visit the last successor first, so that a loop's body is ranked before its exit.
        match function.successors(block).iter().rev().nth(way) {
            Some(&to) => {
                stack.push((block, way + 1));
                stack.extend((!std::mem::replace(&mut seen[to], true)).then_some((to, 0)));
            }
            None => {
                next -= 1;
                rank[block] = next;
            }
        }
    }
    rank
}

fn liveness(function: &Function) -> Vec<Vec<bool>> {
    let mut live_out = vec![vec![false; function.insts.len()]; function.blocks.len()];
    let mut predecessors = vec![Vec::new(); function.blocks.len()];
    for block in 0..function.blocks.len() {
        function
            .successors(block)
            .iter()
            .for_each(|&it| predecessors[it].push(block));
    }
    for (user, inst) in function.insts.iter().enumerate() {
        for (position, operand) in inst.operands.iter().enumerate() {
            let Operand::Inst(value) = *operand else {
                continue;
            };
            let home = function.block_of(value);
            let mut todo = match &inst.op {
                Op::Phi(from) => vec![from[position]],
                _ if function.block_of(user) == home => continue,
                _ => predecessors[function.block_of(user)].clone(),
            };
            while let Some(block) = todo.pop() {
                if !std::mem::replace(&mut live_out[block][value], true) && block != home {
                    todo.extend(&predecessors[block]);
                }
            }
        }
    }
    live_out
}

fn pages(library: &Library, body: &Body) -> Vec<bool> {
    let function = &*body.function;
    let mut is_page: Vec<_> = function
        .signature
        .params
        .iter()
        .map(|it| it.is_page())
        .collect();
    is_page.resize(function.params.len() + function.insts.len(), false);
    let mut todo = Vec::new();
    for (at, inst) in function.insts.iter().enumerate() {
        if let Some(signature) = inst
            .callee()
            .and_then(|it| library.signature(body.unit, it))
        {
            let arguments = inst.arguments().iter().zip(&signature.params);
            todo.extend(arguments.filter(|it| it.1.is_page()).map(|it| it.0.clone()));
            todo.extend(signature.result.is_page().then_some(Operand::Inst(at)));
        }
        let is_member =
            matches!(inst.op, Op::Address { of, .. } if of.is_page()) && !inst.is_indexing();
        if is_member || (inst.op == Op::Return && function.signature.result.is_page()) {
            todo.extend(inst.operands.first().cloned());
        }
    }
    while let Some(operand) = todo.pop() {
        let is_new = register(function, &operand)
            .is_some_and(|it| !std::mem::replace(&mut is_page[it], true));
        if let (true, Operand::Inst(at)) = (is_new, operand) {
            let inst = &function.insts[at];
            match &inst.op {
                Op::Phi(_) | Op::Cast { .. } => todo.extend(inst.operands.iter().cloned()),
                Op::Select => todo.extend(inst.operands[1..].iter().cloned()),
                Op::Address {
                    strides,
                    offset: 0..,
                    ..
                } if strides.is_empty() => todo.push(inst.operands[0].clone()),
                _ => {}
            }
        }
    }
    is_page
}

impl Plan {
    pub(super) fn new(library: &Library, body: &Body) -> Self {
        let function = &*body.function;
        let mut numbers: Vec<_> = (0..function.insts.len()).map(hash).collect();
        let mut counts = FxHashMap::<u64, u32>::default();
        let mut is_used = vec![false; function.insts.len()];
        for (at, inst) in function.insts.iter().enumerate() {
            inst.inputs().for_each(|it| is_used[it] = true);
            let number = |operand: &Operand| match operand {
                Operand::Inst(input) => numbers[*input],
                other => hash(other),
            };
            let is_stable = inst.callee().and_then(|it| primitives::role(it)) == Some(Role::Stable);
            numbers[at] = match inst.op {
                Op::Cast { .. } => number(&inst.operands[0]),
                Op::Phi(_) | Op::Local(_) | Op::Load { volatile: true } => continue,
                _ if !is_stable && library.traits_of(body, inst).writes => continue,
                Op::Compare { relation, .. } => hash((
                    relation,
                    inst.operands.iter().map(number).collect::<Vec<_>>(),
                )),
                ref op => hash((op, inst.operands.iter().map(number).collect::<Vec<_>>())),
            };
            *counts.entry(numbers[at]).or_default() +=
                u32::from(!matches!(inst.op, Op::Cast { .. }));
        }
        Self {
            rank: ranks(function),
            live_out: liveness(function),
            recurs: numbers
                .iter()
                .map(|it| counts.get(it).is_some_and(|&it| it > 1))
                .collect(),
            numbers,
            is_page: pages(library, body),
            is_used,
        }
    }

    /// Returns, for each register, whether it is live at instruction `at`. Parameters always are.
    pub(super) fn live(&self, function: &Function, at: usize) -> Vec<bool> {
        let block = function.block_of(at);
        let mut live = self.live_out[block].clone();
        for inst in (at..function.blocks[block].end).rev() {
            live[inst] = false;
            function.insts[inst].inputs().for_each(|it| live[it] = true);
        }
        std::iter::repeat_n(true, function.params.len())
            .chain(live)
            .collect()
    }
}
