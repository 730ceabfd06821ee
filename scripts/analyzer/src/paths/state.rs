// SPDX-License-Identifier: GPL-2.0

//! What one path knows: its values, what it has tested about them, and its memory.

use super::{
    facts::Facts,
    finding::Trail,
    folio::{Folio, Site},
};
use crate::ir::{Binary, Relation};

/// An index into [`State::symbols`].
pub(super) type Sym = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Value {
    Int(i64),
    /// A symbol, plus the offset of a member if it is a pointer.
    At(Sym, i64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Operator {
    Compare(Relation),
    Binary(Binary),
    /// The address of an array element, with the size of an element.
    Index(i64),
    /// A call that returns the same result until memory is written through one of its arguments.
    Call(u64),
    /// A call that always gives the same result, or the address of a variable.
    Constant(u64),
}

/// How a symbol is computed. The same expression gives the same symbol.
pub(super) type Expression = (Operator, [Value; 2]);

/// How a symbol relates to its parent symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Link {
    /// The symbol is the same folio as its parent.
    Same,
    /// The symbol is some page of the parent folio, or some element of the parent array.
    Indexed,
    /// The symbol is computed from its parent, like a PFN, a page table entry or a data address.
    Derived,
}

/// A parameter, or the value at `offset` in the memory that it points to on entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Input {
    pub(super) param: usize,
    pub(super) offset: Option<i64>,
}

/// Flags for what the function has done with an input. Paths that differ only in these are merged.
pub(super) mod uses {
    /// The input was dereferenced while the function had no reference of its own.
    pub(in crate::paths) const USED: u8 = 1;
    /// The input was compared with the slot that it came from.
    pub(in crate::paths) const RECHECKED: u8 = 2;
    /// The input was stored, or passed to a function that may store it.
    pub(in crate::paths) const STORED: u8 = 4;
    /// The memory that the input points to has changes that no cell records.
    pub(in crate::paths) const CHANGED: u8 = 8;
    /// The input went to code that was not read, which may have taken the folios that it points to.
    pub(in crate::paths) const PASSED: u8 = 16;
    /// The input's refcount was read.
    pub(in crate::paths) const COUNTED: u8 = 32;
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Symbol {
    pub(super) facts: Facts,
    pub(super) expression: Option<Expression>,
    /// The function computes the same expression again later, so the facts must outlive the value.
    pub(super) recurs: bool,
    pub(super) parent: Option<(Sym, Link)>,
    /// The batch or the array that the symbol was read from.
    pub(super) holder: Option<Sym>,
    pub(super) input: Option<Input>,
    /// The instruction that produced the symbol, if it is a page or a folio.
    pub(super) born: Site,
    pub(super) is_page: bool,
    /// The symbol is the address of a variable on the stack.
    pub(super) is_local: bool,
    pub(super) uses: u8,
    pub(super) folio: Option<Folio>,
}

impl Symbol {
    /// Returns whether two paths must stay apart if they hold this symbol in different registers.
    pub(super) fn is_tracked(&self) -> bool {
        self.folio.is_some() || (self.is_page && self.input.is_some())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cell {
    pub(super) base: Sym,
    pub(super) offset: i64,
    pub(super) value: Value,
    /// The function has stored the value, and has not only read it.
    pub(super) written: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Locks {
    pub(super) spinlocks: u8,
    pub(super) rcu: u8,
    /// The function has released a spinlock that it did not take.
    pub(super) released: bool,
    /// Where the function used a folio from an xarray that only its caller's lock could protect.
    pub(super) relied: Site,
}

#[derive(Clone, Default)]
pub(super) struct State {
    /// The values, sorted by register. The parameters come first, and then the instructions.
    pub(super) registers: Vec<(usize, Value)>,
    pub(super) symbols: Vec<Symbol>,
    pub(super) cells: Vec<Cell>,
    pub(super) locks: Locks,
    /// The number of debug assertions that the path is inside.
    pub(super) assertions: u8,
    pub(super) trail: Trail,
}

impl Value {
    pub(super) fn symbol(self) -> Option<Sym> {
        match self {
            Self::At(sym, _) => Some(sym),
            Self::Int(_) => None,
        }
    }

    pub(super) fn plus(self, more: i64) -> Self {
        match self {
            Self::At(sym, offset) => Self::At(sym, offset.wrapping_add(more)),
            Self::Int(value) => Self::Int(value.wrapping_add(more)),
        }
    }
}

fn mirrored(relation: Relation) -> Relation {
    match relation {
        Relation::Equal => Relation::Equal,
        Relation::Less => Relation::Greater,
        Relation::Greater => Relation::Less,
        Relation::Below => Relation::Above,
        Relation::Above => Relation::Below,
    }
}

impl State {
    pub(super) fn get(&self, register: usize) -> Option<Value> {
        let found = self.registers.binary_search_by_key(&register, |it| it.0);
        found.ok().map(|it| self.registers[it].1)
    }

    pub(super) fn set(&mut self, register: usize, value: Value) {
        match self.registers.binary_search_by_key(&register, |it| it.0) {
            Ok(at) => self.registers[at].1 = value,
            Err(at) => self.registers.insert(at, (register, value)),
        }
    }

    pub(super) fn add(&mut self, symbol: Symbol) -> Value {
        self.symbols.push(symbol);
        Value::At(self.symbols.len() - 1, 0)
    }

    pub(super) fn unknown(&mut self, facts: Facts) -> Value {
        match facts.constant() {
            Some(value) => Value::Int(value),
            None => self.add(Symbol {
                facts,
                ..Symbol::default()
            }),
        }
    }

    pub(super) fn facts(&self, value: Value) -> Facts {
        match value {
            Value::Int(value) => Facts::exactly(value),
            Value::At(sym, 0) => self.symbols[sym].facts.clone(),
            Value::At(..) => Facts::default(),
        }
    }

    pub(super) fn constant(&self, value: Value) -> Option<i64> {
        match value {
            Value::Int(value) => Some(value),
            Value::At(sym, 0) => self.symbols[sym].facts.constant(),
            Value::At(..) => None,
        }
    }

    /// Returns the topmost ancestor of a value's symbol, and the weakest link between the two.
    pub(super) fn root(&self, value: Value) -> Option<(Sym, Link)> {
        let (mut sym, mut link) = (value.symbol()?, Link::Same);
        while let Some((parent, weaker)) = self.symbols[sym].parent {
            (sym, link) = (parent, link.max(weaker));
        }
        Some((sym, link))
    }

    /// Returns the symbol for an expression. If there is none yet, creates it with `facts`.
    pub(super) fn express(&mut self, expression: Expression, facts: Facts, recurs: bool) -> Value {
        if let Some(value) = facts.constant() {
            return Value::Int(value);
        }
        match self
            .symbols
            .iter()
            .position(|it| it.expression == Some(expression))
        {
            Some(sym) => Value::At(sym, 0),
            None => self.add(Symbol {
                facts,
                expression: Some(expression),
                recurs,
                ..Symbol::default()
            }),
        }
    }

    pub(super) fn compare(
        &mut self,
        relation: Relation,
        left: Value,
        right: Value,
        recurs: bool,
    ) -> Value {
        if left == right {
            return Value::Int((relation == Relation::Equal).into());
        }
        if self.constant(left).is_some() && self.constant(right).is_none() {
            return self.compare(mirrored(relation), right, left, recurs);
        }
        let (ours, theirs) = (self.facts(left), self.facts(right));
        let can_be = |truth: bool| match theirs.constant() {
            Some(other) => ours.overlaps(&Facts::related(relation, other, truth)),
            None => !truth || relation != Relation::Equal || ours.overlaps(&theirs),
        };
        let facts = Facts::between((!can_be(false)).into(), can_be(true).into());
        let right = theirs.constant().map_or(right, Value::Int);
        self.express((Operator::Compare(relation), [left, right]), facts, recurs)
    }

    pub(super) fn negate(&mut self, value: Value) -> Value {
        self.compare(Relation::Equal, value, Value::Int(0), false)
    }

    /// Narrows the path to the cases in which `value` fits `facts`. Returns false if there are
    /// none.
    #[must_use]
    pub(super) fn assume(&mut self, value: Value, facts: &Facts) -> bool {
        let sym = match value {
            Value::Int(value) => return facts.contains(value),
            Value::At(sym, 0) => sym,
            Value::At(..) => return true,
        };
        let Some(narrowed) = self.symbols[sym].facts.meet(facts) else {
            return false;
        };
        let truth = match narrowed.constant() {
            Some(0) => Some(false),
            _ => (!narrowed.contains(0)).then_some(true),
        };
        self.symbols[sym].facts = narrowed;
        let (Some((operator, [left, right])), Some(truth)) = (self.symbols[sym].expression, truth)
        else {
            return true;
        };
        match (operator, self.constant(right)) {
            (Operator::Compare(relation), Some(other)) => {
                self.assume(left, &Facts::related(relation, other, truth))
            }
            (Operator::Compare(Relation::Equal), None) if truth => self.equate(left, right),
            (Operator::Binary(Binary::And), Some(mask)) => {
                self.assume(left, &Facts::masked(mask, truth))
            }
            (Operator::Binary(Binary::And), None) if truth => [left, right]
                .iter()
                .all(|&it| self.assume(it, &Facts::truth(true))),
            (Operator::Binary(Binary::Or), _) if !truth => [left, right]
                .iter()
                .all(|&it| self.assume(it, &Facts::exactly(0))),
            _ => true,
        }
    }

    /// Records that two values are equal. If they are folios, they are one folio from now on.
    fn equate(&mut self, left: Value, right: Value) -> bool {
        let facts = [self.facts(right), self.facts(left)];
        let roots =
            [left, right].map(|it| self.root(it).filter(|it| it.1 == Link::Same).map(|it| it.0));
        if let ([Some(a), Some(b)], Value::At(_, 0), Value::At(_, 0)) = (roots, left, right) {
            let [ours, theirs] = [a, b].map(|it| self.symbols[it].is_tracked());
            let is_new = |it: Sym| {
                self.symbols[it].folio.is_some_and(|it| {
                    it.source == super::folio::Source::Allocated && !it.shared && !it.has_escaped()
                })
            };
            match (a != b, ours, theirs) {
                (true, true, true) if is_new(a) || is_new(b) => return false,
                (true, true, true) => {
                    // The function may put either pointer.
                    if [a, b].iter().all(|&it| {
                        self.symbols[it]
                            .folio
                            .is_some_and(|it| it.source.is_owned())
                    }) {
                        return true;
                    }
                    [a, b]
                        .iter()
                        .for_each(|&it| self.symbols[it].folio.get_or_insert_default().lose());
                }
                (true, true, false) => self.symbols[b].parent = Some((a, Link::Same)),
                (true, false, true) => self.symbols[a].parent = Some((b, Link::Same)),
                _ => {}
            }
        }
        self.assume(left, &facts[0]) && self.assume(right, &facts[1])
    }

    pub(super) fn cell(&self, address: Value) -> Option<Value> {
        let found = self
            .cells
            .iter()
            .find(|it| Value::At(it.base, it.offset) == address);
        found.map(|it| it.value)
    }

    pub(super) fn record(&mut self, address: Value, value: Value, written: bool) {
        if let Value::At(base, offset) = address {
            self.cells
                .retain(|it| (it.base, it.offset) != (base, offset));
            self.cells.push(Cell {
                base,
                offset,
                value,
                written,
            });
        }
    }

    /// Returns the tracked folio that a value points to or is derived from.
    pub(super) fn folio(&self, value: Value) -> Option<&Folio> {
        self.symbols[self.root(value)?.0].folio.as_ref()
    }

    pub(super) fn folios(&mut self) -> impl Iterator<Item = &mut Folio> {
        self.symbols.iter_mut().filter_map(|it| it.folio.as_mut())
    }

    pub(super) fn note(&mut self, value: Value, uses: u8) {
        if let Some((root, _)) = self.root(value) {
            self.symbols[root].uses |= uses;
        }
    }
}
