// SPDX-License-Identifier: GPL-2.0

//! Finds the instructions and the jumps that differ between two versions of a function.
//!
//! An instruction is identified by its operation and by everything that it is computed from. So
//! every user of a changed value counts as changed too.

use crate::ir::{hash, Function, Inst, Op, Operand};
use similar::{capture_diff_slices, Algorithm, DiffOp};

/// How many passes propagate a changed value around a loop.
const ROUNDS: usize = 3;

/// A control-flow edge from one instruction to the next that does something.
pub(crate) struct Edge {
    /// The source instruction and the index of its successor, or `None` at the function's entry.
    pub(crate) from: Option<(usize, usize)>,
    pub(crate) to: usize,
    /// Each `phi` along the edge, with the value that it takes.
    pub(crate) assigned: Vec<(usize, Operand)>,
}

/// What one version has and the other lacks.
#[derive(Default)]
pub(crate) struct Side {
    pub(crate) insts: Vec<usize>,
    pub(crate) edges: Vec<Edge>,
}

#[derive(Default)]
pub(crate) struct Difference {
    pub(crate) removed: Side,
    pub(crate) added: Side,
    /// Whether the types of the parameters or of the result differ.
    pub(crate) retyped: bool,
}

impl Difference {
    pub(crate) fn is_empty(&self) -> bool {
        let sides = [&self.removed, &self.added];
        !self.retyped
            && sides
                .iter()
                .all(|it| it.insts.is_empty() && it.edges.is_empty())
    }
}

fn is_plain_jump(inst: &Inst) -> bool {
    matches!(&inst.op, Op::Jump(to) if to.len() == 1 && inst.operands.is_empty())
}

/// Skips over address computations that add nothing to their base.
fn base<'a>(function: &'a Function, operand: &'a Operand) -> &'a Operand {
    match operand {
        Operand::Inst(inst) if is_transparent(&function.insts[*inst]) => {
            base(function, &function.insts[*inst].operands[0])
        }
        _ => operand,
    }
}

fn is_transparent(inst: &Inst) -> bool {
    matches!(&inst.op, Op::Address { offset: 0, strides, .. } if strides.is_empty())
}

fn keys(function: &Function) -> Vec<u64> {
    let mut keys = vec![0; function.insts.len()];
    for _ in 0..ROUNDS {
        for (at, inst) in function.insts.iter().enumerate() {
            let key = |operand| match base(function, operand) {
                Operand::Inst(input) => keys[*input],
                other => hash(other),
            };
            let mut operands: Vec<_> = inst.operands.iter().map(key).collect();
            keys[at] = match &inst.op {
                Op::Phi(_) => {
                    operands.sort();
                    operands.dedup();
                    hash(("phi", inst.bits, operands))
                }
                Op::Jump(to) => hash((to.len(), operands)),
                Op::Address {
                    offset, strides, ..
                } => hash((offset, strides, operands)),
                op => hash((op, inst.bits, operands)),
            };
        }
    }
    keys
}

/// Follows unconditional jumps from `from` to the next instruction that does something.
pub(crate) fn follow(function: &Function, from: Option<(usize, usize)>) -> Edge {
    let (mut at, mut way) = from.map_or((0, None), |(at, way)| (at, Some(way)));
    let mut assigned = Vec::new();
    // The bound stops at an empty infinite loop.
    for _ in 0..=function.insts.len() {
        let inst = &function.insts[at];
        let passes = is_plain_jump(inst) || is_transparent(inst) || matches!(inst.op, Op::Phi(_));
        let Some(taken) = way.take().or(passes.then_some(0)) else {
            break;
        };
        let Op::Jump(to) = &inst.op else {
            at += 1;
            continue;
        };
        let source = function.block_of(at);
        at = function.blocks[to[taken]].start;
        for (phi, inst) in function.insts.iter().enumerate().skip(at) {
            let Op::Phi(blocks) = &inst.op else { break };
            let position = blocks.iter().position(|&it| it == source);
            assigned.extend(position.map(|it| (phi, inst.operands[it].clone())));
        }
    }
    Edge {
        from,
        to: at,
        assigned,
    }
}

fn nodes(function: &Function) -> Vec<usize> {
    let matters =
        |&at: &usize| !is_plain_jump(&function.insts[at]) && !is_transparent(&function.insts[at]);
    (0..function.insts.len()).filter(matters).collect()
}

fn edges(function: &Function) -> impl Iterator<Item = Edge> + '_ {
    let ways = |at: usize| match &function.insts[at].op {
        Op::Jump(to) => to.len(),
        Op::Return | Op::Unreachable | Op::Phi(_) => 0,
        _ => 1,
    };
    let starts = nodes(function)
        .into_iter()
        .flat_map(move |at| (0..ways(at)).map(move |way| Some((at, way))));
    [None]
        .into_iter()
        .chain(starts)
        .map(|from| follow(function, from))
}

/// One version of a function. `twins` maps its instructions to those of the other version.
struct Version<'a> {
    function: &'a Function,
    twins: Vec<Option<usize>>,
}

impl Version<'_> {
    fn translate(&self, operand: &Operand) -> Option<Operand> {
        match base(self.function, operand) {
            Operand::Inst(inst) => self.twins[*inst].map(Operand::Inst),
            other => Some(other.clone()),
        }
    }

    /// Returns whether the operands of `at` match those of its twin. Equal hashes are not enough,
    /// because two different counters that both start at 0 have the same hash.
    fn has_same_operands(&self, at: usize, other: &Function) -> bool {
        let Some(twin) = self.twins[at] else {
            return false;
        };
        let (ours, theirs) = (&self.function.insts[at], &other.insts[twin]);
        let mut pairs = ours.operands.iter().zip(&theirs.operands);
        matches!(ours.op, Op::Phi(_))
            || pairs.all(|(a, b)| self.translate(a).as_ref() == Some(base(other, b)))
    }

    /// Returns the edge that leaves the same instruction in the other version.
    fn counterpart(&self, edge: &Edge, other: &Function) -> Option<Edge> {
        match edge.from {
            Some((at, way)) => Some(follow(other, Some((self.twins[at]?, way)))),
            None => Some(follow(other, None)),
        }
    }

    fn has_edge(&self, edge: &Edge, other: &Function) -> bool {
        self.counterpart(edge, other).is_some_and(|theirs| {
            let has = |(phi, value): &(usize, Operand)| {
                let same = |it: &(usize, Operand)| {
                    self.translate(value).as_ref() == Some(base(other, &it.1))
                };
                theirs
                    .assigned
                    .iter()
                    .any(|it| Some(it.0) == self.twins[*phi] && same(it))
            };
            self.twins[edge.to] == Some(theirs.to) && edge.assigned.iter().all(has)
        })
    }

    fn lacking_from(&self, other: &Function) -> Side {
        let mut insts = nodes(self.function);
        insts.retain(|&at| !self.has_same_operands(at, other));
        let edges = edges(self.function).filter(|it| !self.has_edge(it, other));
        Side {
            insts,
            edges: edges.collect(),
        }
    }
}

/// Compares two versions of a function. `old` is `None` for a new function.
pub(crate) fn difference(old: Option<&Function>, new: &Function) -> Difference {
    let Some(old) = old else {
        let added = Side {
            insts: nodes(new),
            edges: edges(new).collect(),
        };
        return Difference {
            added,
            ..Difference::default()
        };
    };
    let [mut before, mut after] = [old, new].map(|function| Version {
        function,
        twins: vec![None; function.insts.len()],
    });
    let positions = [old, new].map(nodes);
    let [first, second] = [(old, &positions[0]), (new, &positions[1])].map(|(function, nodes)| {
        let keys = keys(function);
        nodes.iter().map(|&it| keys[it]).collect::<Vec<_>>()
    });
    for op in capture_diff_slices(Algorithm::Patience, &first, &second) {
        if let DiffOp::Equal {
            old_index,
            new_index,
            len,
        } = op
        {
            for (&a, &b) in positions[0][old_index..]
                .iter()
                .zip(&positions[1][new_index..])
                .take(len)
            {
                (before.twins[a], after.twins[b]) = (Some(b), Some(a));
            }
        }
    }
    Difference {
        removed: before.lacking_from(new),
        added: after.lacking_from(old),
        retyped: old.prototype != new.prototype,
    }
}
