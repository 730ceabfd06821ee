// SPDX-License-Identifier: GPL-2.0

//! Questions about a function's control flow and data flow.

use super::{Function, Op};

impl Function {
    pub(crate) fn block_of(&self, inst: usize) -> usize {
        self.blocks.partition_point(|block| block.end <= inst)
    }

    pub(crate) fn successors(&self, block: usize) -> &[usize] {
        match &self.insts[self.blocks[block].end - 1].op {
            Op::Jump(to) => to,
            _ => &[],
        }
    }

    /// For each block, whether a path from `start` reaches it through blocks that are `open`.
    pub(crate) fn reachable(&self, start: usize, open: impl Fn(usize) -> bool) -> Vec<bool> {
        let (mut seen, mut todo) = (vec![false; self.blocks.len()], vec![start]);
        while let Some(block) = todo.pop() {
            if open(block) && !std::mem::replace(&mut seen[block], true) {
                todo.extend(self.successors(block));
            }
        }
        seen
    }

    /// For each instruction, those that use its result.
    pub(crate) fn users(&self) -> Vec<Vec<usize>> {
        let mut users = vec![Vec::new(); self.insts.len()];
        for (user, inst) in self.insts.iter().enumerate() {
            inst.inputs().for_each(|input| users[input].push(user));
        }
        users
    }

    /// `start`, and every instruction that its value is computed from.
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
