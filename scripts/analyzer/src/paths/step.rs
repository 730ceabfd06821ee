// SPDX-License-Identifier: GPL-2.0

//! Applies the instructions other than calls and jumps to a path.

use super::{
    access::Use,
    facts::Facts,
    folio::{Fill, Folio, Source},
    search::Search,
    state::{uses, Input, Link, Operator, State, Sym, Symbol, Value},
};
use crate::ir::{Binary, Inst, Op, Operand, Relation, Type};

/// `pfn_to_page()` is a macro that indexes this array.
const MEMMAP: &str = "vmemmap_base";
/// A value that is masked down to these bits no longer identifies a page.
const PAGE_OFFSET: i64 = 0xfff;
const POINTER_SIZE: i64 = 8;
/// The offset of `mapping` in a page and in a folio.
const MAPPING: i64 = 24;

fn truncated(value: i64, bits: u16) -> i64 {
    match bits {
        1 => value & 1,
        2..=63 => (value << (64 - bits)) >> (64 - bits),
        _ => value,
    }
}

impl Search<'_> {
    pub(super) fn inst(&self) -> &Inst {
        &self.function.insts[self.at]
    }

    /// Returns a new unknown value for the result of the current instruction.
    pub(super) fn fresh(&mut self, state: &mut State) -> Value {
        let facts = if self.inst().bits == 1 {
            Facts::between(0, 1)
        } else {
            Facts::default()
        };
        let value = state.add(Symbol {
            facts,
            ..Symbol::default()
        });
        self.name_page(state, value, self.plan.is_page[self.result_register()]);
        value
    }

    /// Notes that a new symbol is a page of unknown origin.
    pub(super) fn name_page(&mut self, state: &mut State, value: Value, is_page: bool) {
        let (Value::At(sym, 0), true) = (value, is_page) else {
            return;
        };
        let symbol = &mut state.symbols[sym];
        if symbol.parent.is_some() || symbol.born.is_some() {
            return;
        }
        (symbol.is_page, symbol.born) = (true, self.site());
        if self.assumed.contains(&(self.at as u32))
            && symbol.folio.is_none()
            && symbol.input.is_none()
        {
            let (found, taken) = (self.site(), self.site());
            let folio = Folio {
                source: Source::Assumed,
                held: 1,
                doubtful: true,
                shared: true,
                found,
                taken,
                ..Folio::default()
            };
            symbol.folio = Some(folio);
        }
    }

    /// Returns an unspecified element of the array, or page of the folio, that `pointer` is in.
    pub(super) fn element_of(&self, state: &mut State, pointer: Value) -> Value {
        let parent = pointer.symbol().map(|it| (it, Link::Indexed));
        state.add(Symbol {
            facts: Facts::pointer(),
            parent,
            ..Symbol::default()
        })
    }

    /// Returns the folio or the parameter that `value` comes from, if there is one to track.
    fn lineage(state: &State, value: Value) -> Option<Sym> {
        let (root, _) = state.root(value)?;
        let symbol = &state.symbols[root];
        (symbol.is_page
            || symbol.folio.is_some()
            || symbol.input.is_some_and(|it| it.offset.is_none()))
        .then_some(root)
    }

    fn adopt(state: &mut State, child: Value, parent: Option<Sym>, link: Link) {
        if let (Value::At(sym, 0), Some(parent)) = (child, parent) {
            let symbol = &state.symbols[sym];
            if sym > parent
                && symbol.parent.is_none()
                && symbol.folio.is_none()
                && symbol.input.is_none()
            {
                state.symbols[sym].parent = Some((parent, link));
            }
        }
    }

    fn binary(&mut self, state: &mut State, binary: Binary, left: Value, right: Value) -> Value {
        let (bits, recurs) = (self.inst().bits, self.plan.recurs[self.at]);
        let (ours, theirs) = (state.facts(left), state.facts(right));
        let facts = match (binary, ours.constant(), theirs.constant()) {
            (Binary::Xor, _, Some(1)) if bits == 1 => return state.negate(left),
            (Binary::And, _, Some(mask)) => ours.and(mask),
            (Binary::And, Some(_), None) => return self.binary(state, binary, right, left),
            (Binary::Or | Binary::Add, Some(0), _) => return right,
            (Binary::Or | Binary::Add | Binary::Sub, _, Some(0)) => return left,
            (Binary::Or, Some(a), Some(b)) => Facts::exactly(a | b),
            (Binary::Or, ..) if bits != 1 => ours.or(&theirs),
            // Only the sign of a sum is kept, so that a loop with a counter reaches a fixed point.
            (Binary::Add, ..) if ours.lowest() >= 0 && theirs.lowest() >= 0 => {
                Facts::between((ours.lowest() > 0 || theirs.lowest() > 0).into(), i64::MAX)
            }
            (Binary::Sub, Some(a), Some(b)) if a == b || a == 0 => {
                Facts::exactly(a.wrapping_sub(b))
            }
            _ if bits == 1 => Facts::between(0, 1),
            _ => Facts::default(),
        };
        let is_remembered = recurs || matches!(binary, Binary::And | Binary::Or);
        let result = match is_remembered {
            true => state.express((Operator::Binary(binary), [left, right]), facts, recurs),
            false => state.unknown(facts),
        };
        let is_offset = binary == Binary::And
            && theirs
                .constant()
                .is_some_and(|it| (0..=PAGE_OFFSET).contains(&it));
        let [a, b] = [left, right].map(|it| Self::lineage(state, it));
        let is_page = |it: &Sym| state.symbols[*it].is_page || state.symbols[*it].folio.is_some();
        let is_distance = binary == Binary::Sub && b.as_ref().is_some_and(is_page);
        if !is_offset && !is_distance && bits == 64 {
            let parent = a.filter(is_page).or(b.filter(is_page)).or(a).or(b);
            Self::adopt(state, result, parent, Link::Derived);
        }
        result
    }

    fn is_memmap(&self, operand: &Operand) -> bool {
        match operand {
            Operand::Variable(name, _) => &**name == MEMMAP,
            Operand::Inst(at) => {
                let inst = &self.function.insts[*at];
                matches!(inst.op, Op::Cast { .. } | Op::Load { .. })
                    && self.is_memmap(&inst.operands[0])
            }
            _ => false,
        }
    }

    fn address(
        &mut self,
        state: &mut State,
        values: &[Value],
        offset: i64,
        strides: &[i64],
        of: Type,
    ) -> Value {
        let mut address = values[0];
        for (&index, &stride) in values[1..].iter().zip(strides) {
            if self.is_memmap(&self.inst().operands[0]) {
                address = state.express(
                    (Operator::Index(stride), [Value::Int(0), index]),
                    Facts::pointer(),
                    true,
                );
                let page = Self::lineage(state, index)
                    .filter(|&it| state.symbols[it].is_page || state.symbols[it].folio.is_some());
                Self::adopt(state, address, page, Link::Indexed);
                if let (None, Value::At(sym, 0)) = (page, address) {
                    self.found_by_pfn(state, sym);
                }
            } else if let Some(index) = state.constant(index).filter(|_| !of.is_page()) {
                address = address.plus(index.wrapping_mul(stride));
            } else {
                let base = address;
                // The index is unknown, so the access may be to any of the folios in this array.
                if base.symbol().is_some_and(|it| state.symbols[it].is_local)
                    && stride == POINTER_SIZE
                    && Self::array_at(state, base).is_none()
                {
                    self.clobber(state, base, true);
                }
                address = state.express(
                    (Operator::Index(stride), [base, index]),
                    Facts::pointer(),
                    self.plan.recurs[self.at],
                );
                Self::adopt(state, address, base.symbol(), Link::Indexed);
            }
        }
        if offset < 0
            && self.plan.is_page[self.result_register()]
            && !of.is_page()
            && state.folio(address).is_none()
        {
            // This is container_of(), which finds a folio from its list entry.
            let folio = state.express(
                (Operator::Index(0), [address, Value::Int(offset)]),
                Facts::pointer(),
                true,
            );
            self.name_page(state, folio, true);
            return folio;
        }
        address.plus(offset)
    }

    /// Loads from `address`. Pages and local variables are always remembered for later loads, and
    /// other values only if `remember` is true.
    pub(super) fn load(
        &mut self,
        state: &mut State,
        address: Value,
        is_page: bool,
        remember: bool,
    ) -> Value {
        if let Some(known) = state.cell(address) {
            if let (Value::At(sym, 0), true) = (known, is_page) {
                state.symbols[sym].is_page = true;
            }
            return known;
        }
        let mut symbol = Symbol::default();
        let base = address.symbol().map(|it| &state.symbols[it]);
        if let (
            Some(Input {
                param,
                offset: None,
            }),
            Value::At(_, offset),
        ) = (base.and_then(|it| it.input), address)
        {
            let changed = if is_page { uses::PASSED } else { uses::CHANGED };
            let is_intact = base.is_some_and(|it| !it.is_page && it.uses & changed == 0);
            let input = Some(Input {
                param,
                offset: Some(offset),
            });
            symbol.input = input.filter(|_| {
                is_intact
                    && !state
                        .symbols
                        .iter()
                        .any(|it| it.input == input && it.folio.is_some())
            });
        }
        if let Some(array) = Self::array_at(state, address).filter(|_| is_page) {
            let folio = state.symbols[array].folio.unwrap_or_default();
            if folio.fill == Fill::Full || folio.fill == Fill::Drained {
                let element = Folio {
                    source: Source::Element,
                    shared: true,
                    found: self.site(),
                    pinned: folio.pinned,
                    doubtful: folio.doubtful,
                    ..Folio::default()
                };
                (symbol.holder, symbol.folio, symbol.input) = (Some(array), Some(element), None);
            }
        }
        let is_local = base.is_some_and(|it| it.is_local);
        let value = state.add(symbol);
        self.name_page(state, value, is_page);
        if is_page || is_local || remember {
            state.record(address, value, false);
        }
        value
    }

    pub(super) fn store(&mut self, state: &mut State, address: Value, value: Value) {
        let Some((root, link)) = state.root(address) else {
            return self.keep(state, value, false);
        };
        if let Some(array) = Self::array_at(state, address) {
            state.symbols[array].folio.get_or_insert_default().lose();
        }
        let base = &state.symbols[root];
        let is_exact = address.symbol() == Some(root);
        let is_followed = is_exact
            && (base.is_local
                || (base.input.is_some_and(|it| it.offset.is_none()) && !base.is_page));
        let is_whole = matches!(value, Value::At(_, 0))
            && state.root(value).is_some_and(|it| it.1 != Link::Derived);
        let is_page = state
            .root(value)
            .is_some_and(|it| state.symbols[it.0].is_page || state.symbols[it.0].folio.is_some());
        let is_own_member = state.root(value).is_some_and(|it| it.0 == root);
        if !is_own_member && !(is_followed && (base.is_local || (is_whole && is_page))) {
            // A list that links to a folio's own `lru` member takes over the folio.
            let is_listed = matches!(value, Value::At(_, offset) if offset != 0)
                && state.root(value).is_some_and(|it| it.1 != Link::Derived);
            self.keep(state, value, is_listed);
        }
        if is_followed && !is_whole {
            self.doubt(state, value);
        }
        if !is_exact && link == Link::Indexed {
            self.clobber(state, Value::At(root, 0), false);
        }
        self.forget_calls(state, root);
        state.record(address, value, true);
    }

    fn forget_calls(&self, state: &mut State, root: Sym) {
        let reads = |state: &State, sym: Sym| match state.symbols[sym].expression {
            Some((Operator::Call(_), arguments)) => arguments
                .iter()
                .any(|&it| state.root(it).is_some_and(|it| it.0 == root)),
            _ => false,
        };
        for sym in 0..state.symbols.len() {
            if reads(state, sym) {
                state.symbols[sym].expression = None;
            }
        }
    }

    /// Forgets the memory that `pointer` points to. If `lost` is true, also stops tracking the
    /// folios in that memory.
    pub(super) fn clobber(&mut self, state: &mut State, pointer: Value, lost: bool) {
        let Some((root, _)) = state.root(pointer).filter(|it| it.1 != Link::Derived) else {
            return;
        };
        state.symbols[root].uses |= uses::CHANGED;
        self.forget_calls(state, root);
        let is_inside = |state: &State, base| {
            state
                .root(Value::At(base, 0))
                .is_some_and(|it| it.0 == root)
        };
        let (inside, outside) = state
            .cells
            .iter()
            .partition::<Vec<_>, _>(|it| is_inside(state, it.base));
        state.cells = outside;
        for cell in inside {
            let held = state.root(cell.value).filter(|it| it.1 != Link::Derived);
            match held.map(|it| &mut state.symbols[it.0]) {
                // A variable that may have been overwritten no longer points to a folio that was
                // put.
                Some(symbol)
                    if symbol.is_tracked()
                        && !lost
                        && symbol
                            .folio
                            .is_none_or(|it| it.released.is_none() || symbol.input.is_some()) =>
                {
                    state.cells.push(cell)
                }
                Some(Symbol {
                    folio: Some(folio), ..
                }) if folio.holds() || folio.frozen.is_some() => folio.lose(),
                Some(symbol) if symbol.is_local && lost => self.clobber(state, cell.value, true),
                _ => {}
            }
        }
    }

    /// Notes whether this outcome of a branch on `folio->mapping` means that the folio was
    /// truncated.
    pub(super) fn note_truncation(&self, state: &mut State, truth: bool) {
        let inst = |operand: &Operand| self.function.definition(operand);
        let Some(Inst {
            op:
                Op::Compare {
                    relation: Relation::Equal,
                    negated,
                },
            operands,
            ..
        }) = inst(&self.inst().operands[0])
        else {
            return;
        };
        let is_gone = (truth != *negated) == operands.contains(&Operand::Int(0));
        for load in operands
            .iter()
            .filter_map(inst)
            .filter(|it| is_gone && matches!(it.op, Op::Load { .. }))
        {
            let address = super::plan::register(self.function, &load.operands[0])
                .and_then(|it| state.get(it));
            let root = address
                .filter(|it| matches!(it, Value::At(_, MAPPING)))
                .and_then(|it| state.root(it));
            let folio = root
                .filter(|it| it.1 == Link::Same)
                .and_then(|it| state.symbols[it.0].folio.as_mut());
            folio
                .filter(|it| it.source == Source::Given)
                .into_iter()
                .for_each(|it| it.shared = false);
        }
    }

    pub(super) fn select(&mut self, mut state: State) -> Vec<State> {
        let operands = &self.function.insts[self.at].operands;
        let [condition, first, second] = [0, 1, 2].map(|it| self.value(&mut state, &operands[it]));
        let fork = |(value, truth)| {
            let mut state = state.clone();
            state.set(self.result_register(), value);
            state
                .assume(condition, &Facts::truth(truth))
                .then_some(state)
        };
        [(first, true), (second, false)]
            .into_iter()
            .filter_map(fork)
            .collect()
    }

    pub(super) fn step(&mut self, state: &mut State) {
        let inst = &self.function.insts[self.at];
        let values: smallvec::SmallVec<[_; 4]> = inst
            .operands
            .iter()
            .map(|it| self.value(state, it))
            .collect();
        let (register, recurs) = (self.result_register(), self.plan.recurs[self.at]);
        let member_of = |position: usize| match inst.operands[position] {
            Operand::Inst(at) => match self.function.insts[at].op {
                Op::Address { of, .. } => of,
                _ => Type::Other,
            },
            _ => Type::Other,
        };
        let result = match &inst.op {
            Op::Local(_) => state.add(Symbol {
                facts: Facts::pointer(),
                is_local: true,
                ..Symbol::default()
            }),
            Op::Load { .. }
                if member_of(0) == Type::Batch
                    && !inst.is_pointer
                    && matches!(values[0], Value::At(_, 0)) =>
            {
                self.batch_count(state, values[0])
            }
            Op::Load { volatile } => {
                self.use_folio(state, values[0], Use::of(member_of(0), false));
                if state.folio(values[0]).is_some() && inst.is_pointer {
                    // Code rechecks a locked folio by reading `folio->mapping`.
                    self.rechecked(state, values[0]);
                }
                let is_page = self.plan.is_page[register];
                match *volatile && !is_page {
                    true => self.fresh(state),
                    false => self.load(state, values[0], is_page, recurs),
                }
            }
            Op::Store { .. } => {
                self.use_folio(state, values[1], Use::of(member_of(1), true));
                // The index is known only in a loop's first iteration, so treat the value as
                // escaped.
                let address = self.function.definition(&inst.operands[1]);
                if address.is_some_and(Inst::is_indexing) {
                    self.keep(state, values[0], false);
                }
                return self.store(state, values[1], values[0]);
            }
            Op::Atomic(_) | Op::Assembly(_) => {
                for (position, &value) in values.iter().enumerate() {
                    match position == 0 || matches!(inst.op, Op::Assembly(_)) {
                        true => {
                            self.use_folio(state, value, Use::Page);
                            self.clobber(state, value, true);
                        }
                        false => self.keep(state, value, false),
                    }
                }
                self.fresh(state)
            }
            Op::Address {
                offset,
                strides,
                of,
            } => self.address(state, &values, *offset, strides, *of),
            Op::Binary(binary) => self.binary(state, *binary, values[0], values[1]),
            Op::Compare { relation, negated } => {
                if *relation == Relation::Equal && values.iter().all(|it| it.symbol().is_some()) {
                    values.iter().for_each(|&it| self.rechecked(state, it));
                }
                let holds = state.compare(*relation, values[0], values[1], recurs);
                if *negated {
                    state.negate(holds)
                } else {
                    holds
                }
            }
            Op::Cast { signed } => match (state.constant(values[0]), &inst.operands[0]) {
                (Some(1), Operand::Inst(from))
                    if *signed && self.function.insts[*from].bits == 1 =>
                {
                    Value::Int(-1)
                }
                (Some(value), _) => Value::Int(truncated(value, inst.bits)),
                (None, _) if inst.bits == 1 => {
                    let is_false = state.negate(values[0]);
                    state.negate(is_false)
                }
                _ => {
                    // The address of a folio's data is never NULL.
                    if let (Value::At(sym, 0), true) = (values[0], inst.is_pointer) {
                        let is_data = state
                            .root(values[0])
                            .is_some_and(|it| it.1 == Link::Derived && state.symbols[it.0].is_page);
                        if is_data && state.symbols[sym].facts.is_unknown() {
                            state.symbols[sym].facts =
                                Facts::between(Facts::pointer().lowest(), i64::MAX);
                        }
                    }
                    values[0]
                }
            },
            _ => {
                let result = self.fresh(state);
                Self::adopt(
                    state,
                    result,
                    values.iter().find_map(|&it| Self::lineage(state, it)),
                    Link::Derived,
                );
                result
            }
        };
        state.set(register, result);
    }
}
