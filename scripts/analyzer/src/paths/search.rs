// SPDX-License-Identifier: GPL-2.0

//! Follows every path of one function.

use super::{
    facts::Facts,
    finding::{Fault, Kind},
    folio::Site,
    merge::Seen,
    plan::{register, Plan},
    state::{Input, Link, Operator, State, Symbol, Value},
    Analyzer,
};
use crate::{
    ir::{hash, Function, Op, Operand},
    library::Body,
};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::{BTreeMap, BTreeSet};

/// The limits beyond which a search is cut short. A step runs a path from one merge to the next.
const MOST_STEPS: usize = 30_000;
const MOST_STATES: usize = 600;
const MOST_WORK: usize = 60_000_000;
const DEEPEST_PHI: u32 = 3;

pub(super) struct Search<'a> {
    pub(super) analyzer: &'a mut Analyzer,
    pub(super) body: &'a Body,
    pub(super) function: &'a Function,
    pub(super) plan: &'a Plan,
    /// The instructions whose results are assumed to come with a reference.
    pub(super) assumed: &'a BTreeSet<u32>,
    /// The instruction that is being followed.
    pub(super) at: usize,
    /// How many paths that agree about every reference are kept apart.
    apart: usize,
    work: usize,
    places: FxHashMap<usize, (Vec<bool>, Seen)>,
    /// The states to continue from: a block's rank, an instruction, and the state's index there.
    todo: BTreeSet<(usize, usize, usize)>,
    pub(super) found: Found,
}

#[derive(Default)]
pub(super) struct Found {
    /// The faults, keyed by kind, origin of the folio, exit jump and faulting instruction.
    pub(super) faults: BTreeMap<(Kind, Site, Site, usize), Fault>,
    /// Each path's final state and `ret` instruction. The result is in the register that follows
    /// the parameters.
    pub(super) exits: Vec<(State, usize)>,
    /// Pairs of an instruction that takes a reference and an instruction that puts that reference.
    pub(super) balanced: FxHashSet<(Site, usize)>,
    /// The instructions whose results some path puts without having taken a reference.
    pub(super) put_unowned: BTreeSet<u32>,
    pub(super) is_coarse: bool,
}

impl Found {
    /// Records each fault once. A fault is sure if it is sure on any path.
    pub(super) fn add(&mut self, fault: Fault, exit: Site) {
        let origin = fault.before.iter().find_map(|it| it.0);
        let key = (fault.kind, origin, exit, fault.at);
        if self
            .faults
            .get(&key)
            .is_none_or(|it| fault.sure && !it.sure)
        {
            self.faults.insert(key, fault);
        }
    }
}

/// Returns whether, on some path, `pointer` is `phi` plus an offset.
fn steps_from(function: &Function, pointer: &Operand, phi: usize, depth: u32) -> bool {
    let Operand::Inst(at) = *pointer else {
        return false;
    };
    let inst = &function.insts[at];
    match inst.op {
        Op::Address { .. } => {
            function.slice(at).contains(&phi)
                && function
                    .definition(&inst.operands[0])
                    .is_none_or(|it| matches!(it.op, Op::Phi(_) | Op::Address { .. } | Op::Select))
        }
        Op::Phi(_) | Op::Select if at != phi && depth < DEEPEST_PHI => inst
            .operands
            .iter()
            .any(|it| steps_from(function, it, phi, depth + 1)),
        _ => false,
    }
}

impl<'a> Search<'a> {
    /// Follows every path of `body`. Returns `None` if the search exceeds its limits.
    pub(super) fn run(
        analyzer: &'a mut Analyzer,
        body: &'a Body,
        plan: &'a Plan,
        assumed: &'a BTreeSet<u32>,
        apart: usize,
    ) -> Option<Found> {
        let function = &*body.function;
        let (places, todo, found) = Default::default();
        let mut search = Self {
            analyzer,
            body,
            function,
            plan,
            assumed,
            at: 0,
            apart,
            work: 0,
            places,
            todo,
            found,
        };
        let mut state = State::default();
        for param in 0..function.params.len() {
            let input = Some(Input {
                param,
                offset: None,
            });
            let value = state.add(Symbol {
                input,
                is_page: plan.is_page[param],
                ..Symbol::default()
            });
            state.set(param, value);
        }
        search.follow(state, 0);
        for _ in 0..MOST_STEPS {
            let Some((_, at, position)) = search.todo.pop_first() else {
                // Paths that were merged this freely may not be feasible.
                search.found.is_coarse = apart == 1;
                return Some(search.found);
            };
            if position > MOST_STATES || search.work > MOST_WORK {
                break;
            }
            search.follow(search.places[&at].1.states[position].1.clone(), at);
        }
        None
    }

    pub(super) fn site(&self) -> Site {
        Some(self.at as u32)
    }

    pub(super) fn result_register(&self) -> usize {
        self.function.params.len() + self.at
    }

    /// Queues a path at an instruction where it may merge with other paths.
    fn arrive(&mut self, mut state: State, at: usize) {
        let here = self.site();
        let (live, seen) = self
            .places
            .entry(at)
            .or_insert_with(|| (self.plan.live(self.function, at), Seen::default()));
        if self.apart == 1 {
            state.coarsen();
        }
        state.collect(|it| live[it], here);
        let admitted = seen.admit(state, self.apart);
        self.work += std::mem::take(&mut seen.work);
        if let Some(position) = admitted {
            self.todo
                .insert((self.plan.rank[self.function.block_of(at)], at, position));
        }
    }

    /// Detaches a loop variable from the folio that it was computed from. A PFN walker computes its
    /// next PFN from the current folio, but that PFN leads to a different folio. `head` is the
    /// loop's first block.
    fn next_position(&self, state: &mut State, value: Value, head: usize) -> Value {
        let is_in_loop =
            |at: u32| self.plan.rank[self.function.block_of(at as usize)] >= self.plan.rank[head];
        match state.root(value) {
            Some((sym, Link::Derived)) if state.symbols[sym].born.is_some_and(is_in_loop) => {
                let facts = state.facts(value);
                state.unknown(facts)
            }
            _ => value,
        }
    }

    fn jump(&mut self, mut state: State, to: usize) {
        let function = self.function;
        let from = function.block_of(self.at);
        let goes_back = self.plan.rank[to] <= self.plan.rank[from];
        let mut assigned = Vec::new();
        let mut start = function.blocks[to].start;
        while let Op::Phi(blocks) = &function.insts[start].op {
            if let Some(position) = blocks.iter().position(|&it| it == from) {
                let operand = &function.insts[start].operands[position];
                let mut value = self.value(&mut state, operand);
                // Forget the offset of a pointer that steps through an array, or the loop would
                // never reach a state that it has seen before.
                if goes_back {
                    if steps_from(function, operand, start, 0) {
                        value = self.element_of(&mut state, value);
                    }
                    if !function.insts[start].is_pointer {
                        value = self.next_position(&mut state, value, to);
                    }
                }
                assigned.push((function.params.len() + start, value));
            }
            start += 1;
        }
        for (register, value) in assigned {
            state.set(register, value);
        }
        state.trail.push(self.at, to);
        self.arrive(state, start);
    }

    fn leave(&mut self, mut state: State) {
        let inst = &self.function.insts[self.at];
        let result = inst
            .operands
            .first()
            .map_or(Value::Int(0), |it| self.value(&mut state, it));
        // Split a boolean result into two paths, so that the summary records what each value
        // implies about the parameters.
        let is_truth = state.facts(result) == Facts::between(0, 1);
        for facts in if is_truth {
            vec![Facts::exactly(0), Facts::exactly(1)]
        } else {
            vec![Facts::default()]
        } {
            let mut state = state.clone();
            if state.assume(result, &facts) {
                let params = self.function.params.len();
                let is_input = state
                    .root(result)
                    .is_some_and(|it| state.symbols[it.0].input.is_some());
                let result = state
                    .constant(result)
                    .filter(|_| !is_input)
                    .map_or(result, Value::Int);
                state.set(params, result);
                state.collect(|it| it <= params, None);
                self.found.exits.push((state, self.at));
            }
        }
    }

    /// Runs from the instruction `start` until the path ends, jumps or forks.
    fn follow(&mut self, mut state: State, start: usize) {
        for at in start.. {
            self.at = at;
            let inst = &self.function.insts[at];
            match &inst.op {
                Op::Return => return self.leave(state),
                Op::Unreachable => return,
                Op::Jump(to) if inst.is_branch() => {
                    let condition = self.value(&mut state, &inst.operands[0]);
                    for (&to, truth) in to.iter().zip([true, false]) {
                        let mut state = state.clone();
                        if state.assume(condition, &Facts::truth(truth)) {
                            self.note_truncation(&mut state, truth);
                            self.jump(state, to);
                        }
                    }
                    return;
                }
                Op::Jump(to) => return to.iter().for_each(|&to| self.jump(state.clone(), to)),
                Op::Call | Op::Select => {
                    let mut forks = if inst.op == Op::Call {
                        self.call(state)
                    } else {
                        self.select(state)
                    };
                    if forks.len() != 1 {
                        return forks.into_iter().for_each(|it| self.arrive(it, at + 1));
                    }
                    state = forks.remove(0);
                }
                _ => self.step(&mut state),
            }
        }
    }

    pub(super) fn value(&self, state: &mut State, operand: &Operand) -> Value {
        let address = |state: &mut State, name: u64| {
            let expression = (Operator::Constant(name), [Value::Int(0); 2]);
            state.express(expression, Facts::pointer(), false)
        };
        match (operand, register(self.function, operand)) {
            (Operand::Int(value), _) => Value::Int(*value),
            (Operand::Variable(name, offset), _) => address(state, hash(name)).plus(*offset),
            (_, None) => address(state, hash(operand)),
            (_, Some(register)) => state.get(register).unwrap_or_else(|| {
                let value = state.add(Symbol {
                    is_page: self.plan.is_page[register],
                    ..Symbol::default()
                });
                state.set(register, value);
                value
            }),
        }
    }
}
