// SPDX-License-Identifier: GPL-2.0

//! Keeps the number of paths small.
//!
//! A state first forgets the values that are no longer used. Paths that then agree about every
//! reference are kept apart up to a limit. Beyond the limit, they are merged into a state that
//! knows only what they have in common. This is the "property simulation" of Das, Lerner and Seigle
//! (PLDI 2002).

use super::{
    folio::Site,
    state::{Cell, Expression, Link, Operator, State, Sym, Symbol, Value},
};
use crate::ir::Binary;
use rustc_hash::FxHasher;
use std::hash::{Hash, Hasher};

/// The most folios that a path remembers after it has lost every pointer to them. They are reported
/// when the path ends.
const MOST_ORPHANS: usize = 2;
/// How many levels of a condition's operands are remembered.
const DEEPEST_OPERAND: u32 = 3;

fn mapped(value: Value, map: &[Option<Sym>]) -> Option<Value> {
    match value {
        Value::At(sym, offset) => Some(Value::At(map[sym]?, offset)),
        Value::Int(_) => Some(value),
    }
}

/// The symbols that are kept. Their numbering depends only on what refers to them.
struct Kept {
    order: Vec<Sym>,
    map: Vec<Option<Sym>>,
}

impl Kept {
    fn keep(&mut self, state: &State, sym: Sym) {
        self.keep_with(state, sym, DEEPEST_OPERAND);
    }

    /// Keeps `sym` and its operands, so that a later test of `sym` also narrows the operands.
    fn keep_with(&mut self, state: &State, sym: Sym, depth: u32) {
        if self.map[sym].is_some() {
            return;
        }
        self.map[sym] = Some(self.order.len());
        self.order.push(sym);
        let symbol = &state.symbols[sym];
        for other in symbol
            .parent
            .map(|it| it.0)
            .into_iter()
            .chain(symbol.holder)
        {
            self.keep(state, other);
        }
        let tells = |it: &Expression| {
            matches!(
                it.0,
                Operator::Compare(_) | Operator::Binary(Binary::And | Binary::Or)
            )
        };
        let expression = symbol
            .expression
            .filter(|it| tells(it) && depth > 0 && symbol.facts.constant().is_none());
        for operand in expression
            .iter()
            .flat_map(|it| it.1)
            .filter_map(Value::symbol)
        {
            self.keep_with(state, operand, depth - 1);
        }
    }

    /// Also keeps what the kept symbols point to, and the recurring expressions over them.
    fn close(&mut self, state: &State) {
        loop {
            let known = self.order.len();
            for cell in &state.cells {
                let base = &state.symbols[cell.base];
                let Some(sym) = cell
                    .value
                    .symbol()
                    .filter(|_| self.map[cell.base].is_some())
                else {
                    continue;
                };
                // Memory is followed for only one step from a variable, or a walk along a list
                // would never end.
                let is_near = base.is_local || base.input.is_some_and(|it| it.offset.is_none());
                let is_live = state
                    .registers
                    .iter()
                    .any(|it| it.1.symbol() == Some(cell.base));
                let is_worth = match state.folio(cell.value) {
                    Some(folio) => {
                        is_near && !(folio.has_escaped() && cell.value != Value::At(sym, 0))
                    }
                    None => is_near || (is_live && !cell.written),
                };
                if is_worth {
                    self.keep(state, sym);
                }
            }
            for (sym, symbol) in state.symbols.iter().enumerate() {
                let recurs = symbol.recurs && (symbol.folio.is_some() || !symbol.is_page);
                if recurs
                    && symbol
                        .expression
                        .is_some_and(|it| it.1.iter().all(|&it| mapped(it, &self.map).is_some()))
                {
                    self.keep(state, sym);
                }
            }
            if self.order.len() == known {
                break;
            }
        }
    }
}

impl State {
    /// Forgets the registers that are not `live`, and everything that only they refer to.
    pub(super) fn collect(&mut self, live: impl Fn(usize) -> bool, here: Site) {
        self.registers.retain(|it| live(it.0));
        for sym in 0..self.symbols.len() {
            self.symbols[sym].parent = self.root(Value::At(sym, 0)).filter(|it| it.0 != sym);
        }
        let mut kept = Kept {
            order: Vec::new(),
            map: vec![None; self.symbols.len()],
        };
        for sym in self.registers.iter().filter_map(|it| it.1.symbol()) {
            kept.keep(self, sym);
        }
        kept.close(self);
        let mut orphans = Vec::new();
        for (sym, symbol) in self
            .symbols
            .iter_mut()
            .enumerate()
            .filter(|it| kept.map[it.0].is_none())
        {
            let Some(folio) = &mut symbol.folio else {
                continue;
            };
            folio.settle();
            if symbol.input.is_none() {
                folio.dropped = folio.dropped.or(here);
            }
            let is_new = !orphans
                .iter()
                .any(|it: &(_, _, _)| (it.0, it.1) == (symbol.input, *folio));
            let has_room = orphans.iter().filter(|it| it.0.is_none()).count() < MOST_ORPHANS;
            if is_new && (symbol.input.is_some() || (folio.is_pending() && has_room)) {
                orphans.push((symbol.input, *folio, sym));
            }
        }
        orphans.sort_by_key(|it| (it.0, it.1.taken, it.1.dropped));
        for (.., sym) in orphans {
            (self.symbols[sym].expression, self.symbols[sym].holder) = (None, None);
            kept.keep(self, sym);
        }

        let map = &kept.map;
        let mut old = std::mem::take(&mut self.symbols);
        self.symbols = kept
            .order
            .iter()
            .map(|&it| std::mem::take(&mut old[it]))
            .collect();
        for symbol in &mut self.symbols {
            symbol.parent = symbol
                .parent
                .and_then(|(sym, link)| Some((map[sym]?, link)));
            symbol.holder = symbol.holder.and_then(|it| map[it]);
            symbol.expression = symbol.expression.and_then(|(operator, [a, b])| {
                Some((operator, [mapped(a, map)?, mapped(b, map)?]))
            });
        }
        self.registers = self
            .registers
            .iter()
            .filter_map(|it| Some((it.0, mapped(it.1, map)?)))
            .collect();
        let cells = self.cells.iter().filter_map(|it| {
            Some(Cell {
                base: map[it.base]?,
                value: mapped(it.value, map)?,
                ..*it
            })
        });
        self.cells = cells.collect();
    }

    /// Drops the details that multiply states. This is for a function that has too many states.
    pub(super) fn coarsen(&mut self) {
        let mut has_orphan = false;
        for symbol in &mut self.symbols {
            let Some(folio) = &mut symbol.folio else {
                continue;
            };
            let is_spare_orphan =
                folio.dropped.is_some() && std::mem::replace(&mut has_orphan, true);
            if folio.has_escaped() || folio.backed || folio.spare || is_spare_orphan {
                folio.lose();
            }
            folio.locked = folio.locked.filter(|&it| it);
            if symbol.input.is_none() && *folio == super::folio::Folio::default() {
                symbol.folio = None;
            }
        }
    }

    fn tracked(&self, value: Value) -> Option<Sym> {
        let (root, link) = self.root(value)?;
        (link != Link::Derived && self.symbols[root].is_tracked()).then_some(root)
    }

    /// Returns the symbols that have a folio or may get one, in the same sequence for equal states.
    fn tracked_symbols(&self, hasher: &mut impl Hasher) -> Vec<Sym> {
        let mut order = Vec::new();
        let mut number = |sym: Sym| {
            order.iter().position(|&it| it == sym).unwrap_or_else(|| {
                order.push(sym);
                order.len() - 1
            })
        };
        for &(register, value) in &self.registers {
            self.tracked(value)
                .map(|it| (register, number(it)))
                .inspect(|it| it.hash(hasher));
        }
        let name = |base: Sym| {
            self.registers
                .iter()
                .find(|it| it.1.symbol() == Some(base))
                .map(|it| it.0)
        };
        let counts = |it: &&Cell| {
            self.tracked(it.value)
                .is_some_and(|sym| it.written || self.symbols[sym].folio.is_some())
        };
        let mut cells: Vec<_> = self
            .cells
            .iter()
            .filter(counts)
            .map(|it| (name(it.base), it.offset, it.value))
            .collect();
        cells.sort_by_key(|it| (it.0, it.1));
        for (base, offset, value) in cells {
            (base, offset, self.tracked(value).map(&mut number)).hash(hasher);
        }
        let mut rest: Vec<_> = (0..self.symbols.len())
            .filter(|&it| self.symbols[it].folio.is_some())
            .collect();
        rest.sort_by_key(|&it| {
            (
                self.symbols[it].input,
                self.symbols[it]
                    .folio
                    .map(|it| (it.merge_key().taken, it.dropped)),
            )
        });
        rest.into_iter().for_each(|it| _ = number(it));
        order
    }

    /// Returns a hash that is equal for states that agree about every reference. Only such states
    /// may be merged.
    pub(super) fn key(&self) -> u64 {
        let mut hasher = FxHasher::default();
        for sym in self.tracked_symbols(&mut hasher) {
            let symbol = &self.symbols[sym];
            (symbol.input, symbol.folio.map(|it| it.merge_key())).hash(&mut hasher);
            if symbol.folio.is_some_and(|it| it.source.is_unheld()) {
                (self.locks.spinlocks, self.locks.rcu).hash(&mut hasher);
            }
        }
        self.assertions.hash(&mut hasher);
        hasher.finish()
    }

    /// Returns what this state has in common with another that has the same key.
    pub(super) fn merged(&self, other: &Self) -> Merged {
        let locks = super::state::Locks {
            spinlocks: self.locks.spinlocks.max(other.locks.spinlocks),
            rcu: self.locks.rcu.min(other.locks.rcu),
            released: self.locks.released && other.locks.released,
            relied: self.locks.relied.or(other.locks.relied),
        };
        let state = State {
            locks,
            assertions: self.assertions,
            trail: other.trail.clone(),
            ..State::default()
        };
        let mut merging = Merging {
            sides: [self, other],
            pairs: Vec::new(),
            state,
            losses: u32::from(locks != self.locks),
        };
        let [ours, theirs] = [self, other].map(|it| it.tracked_symbols(&mut FxHasher::default()));
        for (a, b) in ours.into_iter().zip(theirs) {
            merging.pair(Value::At(a, 0), Value::At(b, 0));
        }
        merging.registers();
        merging.close();
        Merged {
            losses: merging.losses,
            state: merging.state,
        }
    }
}

pub(super) struct Merged {
    pub(super) state: State,
    /// The number of facts of the first state that the merge lost. If it is 0, the first state
    /// already covers the second.
    pub(super) losses: u32,
}

struct Merging<'a> {
    sides: [&'a State; 2],
    /// For each merged symbol, its value in each of the two states.
    pairs: Vec<[Value; 2]>,
    state: State,
    losses: u32,
}

impl Merging<'_> {
    fn find(&self, pair: [Value; 2]) -> Option<Value> {
        match pair {
            [Value::Int(a), Value::Int(b)] if a == b => Some(pair[0]),
            [Value::At(a, x), Value::At(b, y)] if x == y && x != 0 => self
                .find([Value::At(a, 0), Value::At(b, 0)])
                .map(|it| it.plus(x)),
            _ => self
                .pairs
                .iter()
                .position(|it| *it == pair)
                .map(|it| Value::At(it, 0)),
        }
    }

    fn pair(&mut self, left: Value, right: Value) -> Value {
        if let Some(known) = self.find([left, right]) {
            return known;
        }
        if let (Value::At(a, x), Value::At(b, y)) = (left, right) {
            if x == y && x != 0 {
                return self.pair(Value::At(a, 0), Value::At(b, 0)).plus(x);
            }
        }
        let (ours, theirs) = (self.sides[0].facts(left), self.sides[1].facts(right));
        let is_covered = ours.includes(&theirs);
        // If one symbol on the left pairs with two on the right, the merge loses an equality.
        let is_split = left.symbol().is_some() && self.pairs.iter().any(|it| it[0] == left);
        self.losses += u32::from(!is_covered) + u32::from(is_split);
        let facts = if is_covered {
            ours
        } else {
            ours.union(&theirs)
        };
        let sym = self.pairs.len();
        self.pairs.push([left, right]);
        self.state.symbols.push(Symbol {
            facts,
            ..Symbol::default()
        });
        let symbols = [(0, left), (1, right)].map(|(side, value)| match value {
            Value::At(sym, 0) => Some(&self.sides[side].symbols[sym]),
            _ => None,
        });
        match symbols {
            [Some(a), Some(b)] => self.describe(sym, a, b, is_split),
            [Some(one), None] | [None, Some(one)] => {
                self.losses +=
                    u32::from(symbols[0].is_some() && (one.expression.is_some() || one.is_local));
                (
                    self.state.symbols[sym].is_page,
                    self.state.symbols[sym].born,
                ) = (one.is_page, one.born);
            }
            [None, None] => self.losses += u32::from(left.symbol().is_some()),
        }
        // A value that is derived from a folio on either side stays linked to that folio, because
        // storing the value may hand the folio over.
        for (side, value) in [left, right].into_iter().enumerate() {
            let root = self.sides[side]
                .root(value)
                .filter(|it| it.1 == Link::Derived);
            let position = root.and_then(|(root, _)| {
                self.pairs
                    .iter()
                    .position(|it| it[side] == Value::At(root, 0))
            });
            let symbol = &mut self.state.symbols[sym];
            if let (None, None, Some(parent)) =
                (symbol.parent, symbol.folio, position.filter(|&it| it < sym))
            {
                symbol.parent = Some((parent, Link::Derived));
            }
        }
        Value::At(sym, 0)
    }

    fn describe(&mut self, sym: Sym, ours: &Symbol, theirs: &Symbol, is_split: bool) {
        let mut both =
            |a: Option<Sym>, b: Option<Sym>| self.pair(Value::At(a?, 0), Value::At(b?, 0)).symbol();
        let parent = match (ours.parent, theirs.parent) {
            (Some(a), Some(b)) if a.1.max(b.1) != Link::Derived => {
                both(Some(a.0), Some(b.0)).map(|it| (it, a.1.max(b.1)))
            }
            _ => None,
        };
        let holder = both(ours.holder, theirs.holder);
        let symbol = &mut self.state.symbols[sym];
        (symbol.parent, symbol.holder) = (parent, holder);
        symbol.input = ours.input.filter(|_| ours.input == theirs.input);
        symbol.born = ours.born.or(theirs.born);
        symbol.is_page = ours.is_page || theirs.is_page;
        symbol.is_local = ours.is_local && theirs.is_local;
        symbol.uses = ours.uses | theirs.uses;
        symbol.folio = ours
            .folio
            .zip(theirs.folio)
            .filter(|_| !is_split)
            .map(|it| it.0.merged(it.1));
        self.losses += u32::from(symbol.folio != ours.folio);
        self.losses += u32::from(symbol.input.is_some() && symbol.uses != ours.uses);
    }

    fn registers(&mut self) {
        let [ours, theirs] = self.sides;
        for &(register, left) in &ours.registers {
            match theirs.get(register) {
                Some(right) => {
                    let value = self.pair(left, right);
                    self.state.registers.push((register, value));
                }
                None => self.losses += u32::from(!ours.facts(left).is_unknown()),
            }
        }
    }

    /// Adds the cells and the expressions that both sides have for the symbols paired so far.
    fn close(&mut self) {
        let [ours, theirs] = self.sides;
        let (mut cells, mut expressions) = (
            vec![false; ours.cells.len()],
            vec![false; ours.symbols.len()],
        );
        loop {
            let known = self.pairs.len();
            for (cell, done) in ours.cells.iter().zip(&mut cells).filter(|it| !*it.1) {
                let base_of = |it: &Cell| {
                    self.find([Value::At(cell.base, 0), Value::At(it.base, 0)])?
                        .symbol()
                };
                let mut same = theirs.cells.iter().filter(|it| it.offset == cell.offset);
                if let Some((base, other)) = same.find_map(|it| Some((base_of(it)?, it))) {
                    let value = self.pair(cell.value, other.value);
                    self.state.cells.push(Cell {
                        base,
                        value,
                        written: cell.written || other.written,
                        ..*cell
                    });
                    *done = true;
                }
            }
            for (a, symbol) in ours.symbols.iter().enumerate() {
                let Some((operator, left)) = symbol.expression.filter(|_| !expressions[a]) else {
                    continue;
                };
                for (b, other) in theirs.symbols.iter().enumerate() {
                    let Some((_, right)) = other.expression.filter(|it| it.0 == operator) else {
                        continue;
                    };
                    let pair = [Value::At(a, 0), Value::At(b, 0)];
                    let operands = match self.find(pair) {
                        Some(_) => [0, 1].map(|it| Some(self.pair(left[it], right[it]))),
                        None => [0, 1].map(|it| self.find([left[it], right[it]])),
                    };
                    if let ([Some(x), Some(y)], true) =
                        (operands, operands.iter().all(Option::is_some))
                    {
                        if let Value::At(sym, _) = self.pair(pair[0], pair[1]) {
                            let merged = &mut self.state.symbols[sym];
                            (merged.expression, merged.recurs) =
                                (Some((operator, [x, y])), symbol.recurs);
                        }
                        expressions[a] = true;
                        break;
                    }
                }
            }
            if self.pairs.len() == known {
                break;
            }
        }
        // If only one side wrote a cell, the merged cell may no longer hold the caller's value.
        for (side, state) in self.sides.into_iter().enumerate() {
            for cell in state.cells.iter().filter(|it| it.written) {
                let base = self
                    .pairs
                    .iter()
                    .position(|it| it[side] == Value::At(cell.base, 0));
                if let Some(base) =
                    base.filter(|&it| self.state.cell(Value::At(it, cell.offset)).is_none())
                {
                    self.state.symbols[base].uses |= super::state::uses::CHANGED;
                }
            }
        }
        let tells = |value: Value| {
            !ours.facts(value).is_unknown()
                && ours.facts(value) != super::facts::Facts::between(0, 1)
        };
        self.losses += ours
            .cells
            .iter()
            .zip(cells)
            .filter(|(cell, done)| !done && tells(cell.value))
            .count() as u32;
        let is_lost = |&(sym, symbol): &(Sym, &Symbol)| {
            symbol.recurs
                && symbol.expression.is_some()
                && !expressions[sym]
                && symbol.facts.constant().is_some()
        };
        self.losses += ours.symbols.iter().enumerate().filter(is_lost).count() as u32;
    }
}

/// The states that have reached one instruction, each with its key.
#[derive(Default)]
pub(super) struct Seen {
    pub(super) states: Vec<(u64, State)>,
    /// The cost of comparing the states so far. Unlike time, it is the same on every machine.
    pub(super) work: usize,
}

impl Seen {
    /// Adds a state. Returns the index of the state to continue from, or `None` if an earlier state
    /// already covers the new one.
    ///
    /// At most `apart` states with one key are kept.
    pub(super) fn admit(&mut self, state: State, apart: usize) -> Option<usize> {
        let key = state.key();
        let (mut count, mut nearest) = (0, None::<(usize, Merged)>);
        for (position, (_, earlier)) in self.states.iter().enumerate().filter(|it| it.1 .0 == key) {
            self.work += earlier.symbols.len() * state.symbols.len();
            let merged = earlier.merged(&state);
            if merged.losses == 0 {
                return None;
            }
            count += 1;
            if nearest
                .as_ref()
                .is_none_or(|it| merged.losses < it.1.losses)
            {
                nearest = Some((position, merged));
            }
        }
        match nearest.filter(|_| count >= apart) {
            Some((
                position,
                Merged {
                    state: mut merged, ..
                },
            )) => {
                merged.collect(|_| true, None);
                let old = std::mem::replace(&mut self.states[position].1, merged);
                let new = &self.states[position].1;
                let is_same = (&old.registers, &old.symbols, &old.cells, old.locks)
                    == (&new.registers, &new.symbols, &new.cells, new.locks);
                (!is_same).then_some(position)
            }
            None => {
                self.states.push((key, state));
                Some(self.states.len() - 1)
            }
        }
    }
}
