// SPDX-License-Identifier: GPL-2.0

//! Queries on a function's control flow and data flow.

use super::{Function, Inst, Op, Operand};

impl Inst {
    /// Returns whether this computes the address of an array element by a variable index.
    pub(crate) fn is_indexing(&self) -> bool {
        matches!(&self.op, Op::Address { strides, .. } if !strides.is_empty())
    }
}

impl Function {
    pub(crate) fn block_of(&self, inst: usize) -> usize {
        self.blocks.partition_point(|block| block.end <= inst)
    }

    /// Returns the instruction whose result `operand` is, if any.
    pub(crate) fn definition(&self, operand: &Operand) -> Option<&Inst> {
        match operand {
            Operand::Inst(at) => Some(&self.insts[*at]),
            _ => None,
        }
    }

    pub(crate) fn successors(&self, block: usize) -> &[usize] {
        match &self.insts[self.blocks[block].end - 1].op {
            Op::Jump(to) => to,
            _ => &[],
        }
    }

    /// Returns, for each block, whether a path from `start` reaches it through `open` blocks.
    pub(crate) fn reachable(&self, start: usize, open: impl Fn(usize) -> bool) -> Vec<bool> {
        let (mut seen, mut todo) = (vec![false; self.blocks.len()], vec![start]);
        while let Some(block) = todo.pop() {
            if open(block) && !std::mem::replace(&mut seen[block], true) {
                todo.extend(self.successors(block));
            }
        }
        seen
    }

    /// Returns, for each instruction, the instructions that use its result.
    pub(crate) fn users(&self) -> Vec<Vec<usize>> {
        let mut users = vec![Vec::new(); self.insts.len()];
        for (user, inst) in self.insts.iter().enumerate() {
            inst.inputs().for_each(|input| users[input].push(user));
        }
        users
    }

    /// Returns `start` and every instruction that its value is computed from.
    pub(crate) fn slice(&self, start: usize) -> Vec<usize> {
        let (mut found, mut next) = (vec![start], 0);
        while let Some(&inst) = found.get(next) {
            next += 1;
            for input in self.insts[inst].inputs() {
                if !found.contains(&input) {
                    found.push(input);
                }
            }
        }
        found
    }
}
