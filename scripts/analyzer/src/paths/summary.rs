// SPDX-License-Identifier: GPL-2.0

//! Summarizes what a function does to its arguments and its result, and applies that in a caller.

use super::{
    access::Use,
    facts::Facts,
    finding::{called, Kind},
    folio::{Fill, Folio, Guard, Source},
    merge::Seen,
    references::Count,
    search::Search,
    state::{uses, Input, Link, State, Sym, Symbol, Value},
};
use crate::{
    ir::{hash, Function, Operand},
    library::Traits,
};
use std::collections::BTreeSet;

/// How many returns with the same effect on references are kept apart.
const APART: usize = 4;
/// A function with more different effects than this gets no summary.
const MOST_OUTCOMES: usize = 40;
const MOST_PARAMS: usize = 12;

#[derive(Default)]
pub(super) struct Summary {
    /// The state at each return. Its registers are the parameters, followed by the result.
    pub(super) outcomes: Vec<State>,
    params: usize,
}

/// Returns the part of a folio's state that the function's callers need.
fn exported(mut folio: Folio, is_input: bool) -> Option<Folio> {
    folio.settle();
    folio.unmapped = None;
    let flag = |site: Option<u32>| site.map(|_| 0);
    if folio.lost {
        return is_input.then_some(Folio {
            lost: true,
            ..Folio::default()
        });
    }
    if is_input {
        // A number of references that is not a parameter is meant for a cache or a page table.
        let is_named = |number| (0..MOST_PARAMS).any(|it| hash(Operand::Param(it)) == number);
        if folio.counted.is_some_and(|it| !is_named(it)) {
            (folio.counted, folio.handed) = (None, true);
        }
        let effect = Folio {
            source: Source::Lent,
            guard: Guard::Caller,
            unchecked: flag(folio.unchecked),
            frozen: flag(folio.frozen),
            assumed_borrowed: false,
            found: None,
            taken: None,
            released: None,
            touched: None,
            dropped: None,
            ..folio
        };
        return (effect != Folio::default()).then_some(effect);
    }
    let source = match folio.source {
        Source::Allocated => Source::Allocated,
        _ if folio.held > 0 => Source::Given,
        Source::Given if folio.released.is_some() => Source::Given,
        source if source.is_unheld() && folio.taken.is_none() => source,
        _ => return None,
    };
    let guard = if source.is_unheld() && folio.guard == Guard::Nothing {
        Guard::Nothing
    } else {
        Guard::Caller
    };
    Some(Folio {
        source,
        guard,
        shared: folio.shared || source != Source::Allocated,
        assumed_borrowed: false,
        speculative: false,
        unchecked: None,
        frozen: flag(folio.frozen),
        released: flag(folio.released),
        found: None,
        taken: None,
        touched: None,
        dropped: None,
        ..folio
    })
    .filter(|it| it.counted.is_none())
}

/// Reduces a function's final state to what its callers can see.
fn outcome(mut state: State, params: usize) -> State {
    let is_param = |state: &State, sym: Sym| {
        state.symbols[sym]
            .input
            .is_some_and(|it| it.offset.is_none())
    };
    let cells = state
        .cells
        .iter()
        .filter(|it| is_param(&state, it.base) && !state.symbols[it.base].is_page);
    let cells = cells.filter(|it| {
        it.written
            || it
                .value
                .symbol()
                .is_some_and(|it| state.symbols[it].input.is_some())
    });
    state.cells = cells.copied().collect();
    for symbol in &mut state.symbols {
        (symbol.expression, symbol.holder, symbol.born) = (None, None, None);
        symbol.folio = symbol
            .folio
            .and_then(|it| exported(it, symbol.input.is_some()));
    }
    state.collect(|it| it <= params, None);
    // A folio that the caller cannot reach has leaked, which the function's own findings report.
    for symbol in state
        .symbols
        .iter_mut()
        .filter(|it| it.folio.is_some_and(|it| it.dropped.is_some()))
    {
        symbol.folio = None;
    }
    state.locks.relied = state.locks.relied.map(|_| 0);
    state.trail = Default::default();
    state
}

impl Summary {
    pub(super) fn new(function: &Function, exits: Vec<State>, traits: Traits) -> Option<Self> {
        let params = function.params.len();
        let outcomes: Vec<_> = exits.into_iter().map(|it| outcome(it, params)).collect();
        let effects: BTreeSet<_> = outcomes
            .iter()
            .map(|it| (it.key(), it.locks.spinlocks, it.locks.released))
            .collect();
        let is_arithmetic = !traits.reads && !traits.writes;
        let apart = if effects.len() > 1 || is_arithmetic {
            APART
        } else {
            1
        };
        let mut seen = Seen::default();
        for outcome in outcomes {
            seen.admit(outcome, apart);
        }
        let outcomes = seen.states.into_iter().map(|it| it.1).collect();
        (effects.len() <= MOST_OUTCOMES).then_some(Self { outcomes, params })
    }

    /// Returns a fingerprint that is equal for two functions if, for each sign of the result, they
    /// do the same to every reference.
    pub(super) fn effect(&self) -> BTreeSet<u64> {
        let mut effects = BTreeSet::new();
        for state in &self.outcomes {
            let describe = |it: &Folio| {
                (
                    it.held,
                    it.counted.is_some(),
                    it.fill,
                    it.has_escaped(),
                    it.frozen.is_some(),
                    it.freed,
                    it.unchecked.is_some(),
                )
            };
            let changes = |it: &&Symbol| {
                it.folio
                    .is_some_and(|it| describe(&it) != describe(&Folio::default()))
            };
            let mut folios: Vec<_> = state
                .symbols
                .iter()
                .filter(changes)
                .map(|it| hash((it.input, it.folio.as_ref().map(describe))))
                .collect();
            folios.sort();
            let result = state
                .get(self.params)
                .map(|it| state.facts(it))
                .unwrap_or_default();
            let signs = [
                Facts::between(i64::MIN, -1),
                Facts::exactly(0),
                Facts::between(1, i64::MAX),
            ];
            // The sign of the result matters only if the function has more than one effect.
            let possible = (0..signs.len()).filter(|&it| result.overlaps(&signs[it]));
            effects.extend(possible.map(|sign| (hash((&folios, state.locks.relied)), sign)));
        }
        let is_uniform = effects.iter().map(|it| it.0).collect::<BTreeSet<_>>().len() == 1;
        effects
            .into_iter()
            .map(|(effect, sign)| {
                if is_uniform {
                    effect
                } else {
                    hash((effect, sign))
                }
            })
            .collect()
    }

    /// Returns whether some path changes the number of references that the caller holds.
    pub(super) fn moves_references(&self) -> bool {
        let mut folios = self
            .outcomes
            .iter()
            .flat_map(|it| &it.symbols)
            .filter_map(|it| it.folio);
        folios.any(|it| !it.has_escaped() && (it.holds() || it.held < 0))
    }
}

/// One outcome of a callee, while it is being applied in a caller.
struct Import<'a> {
    outcome: &'a State,
    /// The caller's value for each of the outcome's symbols.
    values: Vec<Option<Value>>,
}

impl Search<'_> {
    fn import(&mut self, state: &mut State, import: &mut Import<'_>, value: Value) -> Value {
        let Value::At(sym, offset) = value else {
            return value;
        };
        if let Some(known) = import.values[sym] {
            return known.plus(offset);
        }
        let theirs = &import.outcome.symbols[sym];
        let parent = theirs.parent.and_then(|(parent, link)| {
            Some((
                self.import(state, import, Value::At(parent, 0)).symbol()?,
                link,
            ))
        });
        let site = self.site();
        let folio = theirs.folio.map(|it| Folio {
            found: site,
            taken: site.filter(|_| !it.source.is_unheld()),
            frozen: it.frozen.and(site),
            released: it.released.and(site),
            guard: if it.guard == Guard::Caller {
                self.unheld(state, it.source).guard
            } else {
                it.guard
            },
            ..it
        });
        let ours = state.add(Symbol {
            facts: theirs.facts.clone(),
            parent,
            folio,
            ..Symbol::default()
        });
        self.name_page(state, ours, theirs.is_page || folio.is_some());
        import.values[sym] = Some(ours);
        ours.plus(offset)
    }

    /// Translates a number of references that the callee computed into the caller's terms.
    fn imported_count(&self, state: &State, number: u64, arguments: &[Value]) -> Count {
        let position = (0..arguments.len()).find(|&it| hash(Operand::Param(it)) == number);
        position.map_or(Count::Computed(hash((number, self.at))), |it| {
            self.count(state, arguments, it)
        })
    }

    /// Applies to the caller's `value` what the callee did to its input `theirs`.
    fn affect(&mut self, state: &mut State, value: Value, theirs: &Symbol, arguments: &[Value]) {
        let effect = theirs.folio.unwrap_or_default();
        let is_followed = state
            .root(value)
            .is_some_and(|it| state.symbols[it.0].is_tracked());
        // A callee that is given a page and writes to memory uses the page, if only by its PFN.
        let is_gone = state
            .folio(value)
            .is_some_and(|it| it.released.is_some() && it.source.is_owned());
        let acts = is_gone
            && theirs.is_page
            && effect.held >= 0
            && theirs.input.is_some_and(|it| it.offset.is_none())
            && self
                .analyzer
                .library
                .traits_of(self.body, self.inst())
                .writes;
        if acts || theirs.uses & uses::USED != 0 {
            let declared = theirs
                .input
                .filter(|it| it.offset.is_none())
                .and_then(|it| self.signature().params.get(it.param).copied());
            match effect.locked {
                Some(false)
                    if effect.held >= 0
                        && state.folio(value).is_some_and(|it| it.locked.is_none()) => {}
                _ => self.use_folio(state, value, Use::of(declared.unwrap_or_default(), false)),
            }
        }
        if effect.fill != Fill::Unknown
            || (theirs.folio.is_some() && Self::array_at(state, value).is_some() && !theirs.is_page)
        {
            match effect.fill {
                Fill::Full => self.fill(state, value, effect),
                Fill::Empty => self.empty(
                    state,
                    value,
                    effect.held < 0 || state.folio(value).is_none_or(|it| it.fill != Fill::Full),
                ),
                _ => self.lose(state, value),
            }
            return;
        }
        if effect.lost {
            return self.lose(state, value);
        }
        if effect.held > 0 {
            self.get(
                state,
                value,
                Count::Exactly(effect.held.into()),
                effect.speculative,
            );
        }
        if let Some(number) = effect.counted.filter(|_| !effect.handed) {
            self.get(
                state,
                value,
                self.imported_count(state, number, arguments),
                effect.speculative,
            );
        }
        if (effect.speculative && effect.unchecked.is_none()) || theirs.uses & uses::RECHECKED != 0
        {
            self.rechecked(state, value);
        }
        if effect.held < 0 && !effect.handed {
            self.put(
                state,
                value,
                Count::Exactly((-effect.held).into()),
                effect.pinned,
            );
        }
        if effect.put_many {
            self.put(state, value, Count::Computed(hash(self.at)), false);
        }
        if effect.frozen.is_some() {
            self.freeze(state, value);
        }
        if effect.freed {
            self.free(state, value);
        }
        if effect.stored || effect.handed || (!theirs.is_page && theirs.uses & uses::STORED != 0) {
            let is_member = matches!(value, Value::At(_, offset) if offset != 0)
                && state.root(value).is_some_and(|it| it.1 != Link::Derived);
            let owns = effect.handed || is_member;
            // I/O only borrows a folio that is locked in its cache, even though it stores the
            // pointer.
            let is_borrowed =
                |it: &Folio| !owns && it.shared && it.locked == Some(true) && it.source.is_owned();
            match state
                .root(value)
                .and_then(|it| state.symbols[it.0].folio.as_mut())
                .filter(|it| is_borrowed(it))
            {
                Some(folio) => folio.assumed_borrowed = true,
                None => self.keep(state, value, owns),
            }
        }
        if let Some((sym, _)) = state
            .root(value)
            .filter(|_| is_followed || effect.held != 0)
        {
            let folio = state.symbols[sym].folio.unwrap_or_default();
            let changed = Folio {
                spare: folio.spare || effect.spare,
                maybe_spare: folio.maybe_spare || effect.spare,
                shared: folio.shared || effect.shared,
                doubtful: folio.doubtful || effect.doubtful,
                locked: effect.locked.or(folio.locked),
                ..folio
            };
            if changed != folio && !folio.lost {
                state.symbols[sym].folio = Some(changed);
            }
        }
    }

    /// Applies one outcome of the callee. Returns `None` if the arguments rule that outcome out.
    fn take(
        &mut self,
        mut state: State,
        outcome: &State,
        params: usize,
        arguments: &[Value],
    ) -> Option<(State, Value)> {
        let mut import = Import {
            outcome,
            values: vec![None; outcome.symbols.len()],
        };
        let mut inputs = Vec::new();
        for (sym, symbol) in outcome.symbols.iter().enumerate() {
            let Some(Input { param, offset }) = symbol.input else {
                continue;
            };
            let argument = *arguments.get(param)?;
            let value = match offset {
                None => argument,
                Some(offset) => self.load(&mut state, argument.plus(offset), symbol.is_page, true),
            };
            if !state.assume(value, &symbol.facts) {
                return None;
            }
            import.values[sym] = Some(value);
            inputs.push((value, symbol));
        }
        // The summary assumes that the inputs are different folios, so give up on any that alias.
        let changed: Vec<_> = inputs
            .iter()
            .filter(|it| it.1.folio.is_some_and(|it| it.held != 0 || it.lost))
            .map(|it| it.0)
            .collect();
        for &value in &changed {
            let is_same = |it: &&(Value, &Symbol)| {
                it.1.is_page
                    && it.1.input.is_some_and(|it| it.offset.is_some())
                    && state.root(it.0).is_some()
                    && state.root(it.0) == state.root(value)
            };
            if inputs.iter().filter(is_same).count() > 1 {
                self.lose(&mut state, value);
            }
        }
        for &(value, symbol) in &inputs {
            self.affect(&mut state, value, symbol, arguments);
        }
        for &(value, symbol) in inputs.iter().filter(|it| it.1.uses & uses::CHANGED != 0) {
            let is_array = Self::array_at(&state, value).is_some();
            self.clobber(
                &mut state,
                value,
                symbol.uses & uses::PASSED != 0 && !is_array,
            );
            state.note(value, symbol.uses & uses::PASSED);
        }
        for cell in outcome.cells.iter().filter(|it| it.written) {
            let address = self.import(&mut state, &mut import, Value::At(cell.base, cell.offset));
            let is_new = cell
                .value
                .symbol()
                .is_some_and(|it| import.values[it].is_none());
            let value = self.import(&mut state, &mut import, cell.value);
            // A structure may still point to a folio after the reference has been handed elsewhere.
            let param = outcome.symbols[cell.base].input.map(|it| it.param);
            let declared = param.and_then(|it| self.signature().params.get(it).copied());
            if is_new && declared != Some(crate::ir::Type::Slots) {
                self.doubt(&mut state, value);
            }
            self.store(&mut state, address, value);
        }
        if outcome.locks.relied.is_some() && state.locks.spinlocks == 0 {
            self.rely(&mut state);
        }
        if outcome.locks.released {
            self.spin_unlock(&mut state);
        }
        state.locks.spinlocks = (state.locks.spinlocks + outcome.locks.spinlocks).min(3);
        let result = match outcome.get(params) {
            Some(result) => self.import(&mut state, &mut import, result),
            None => self.fresh(&mut state),
        };
        Some((state, result))
    }

    /// Reports a call under RCU alone, when the callee relies on its caller's spinlock to protect a
    /// folio from an xarray.
    fn rely(&mut self, state: &mut State) {
        if state.locks.rcu == 0 {
            return;
        }
        let message = format!(
            "{} uses a folio from an xarray without a reference, but this caller holds only the \
             RCU read lock",
            called(self.function, self.site())
        );
        let fault = self.fault(
            state,
            Kind::UseWithoutReference,
            false,
            &Folio::default(),
            message,
            "the call is made without a spinlock",
        );
        self.report(fault);
    }

    pub(super) fn apply(
        &mut self,
        state: State,
        summary: &Summary,
        arguments: &[Value],
        traits: Traits,
    ) -> Vec<State> {
        let mut forks = Vec::new();
        let is_repeatable = summary.outcomes.len() == 1
            && !traits.writes
            && !traits.volatile
            && arguments.len() <= 2;
        for outcome in &summary.outcomes {
            let known = state.symbols.len();
            let Some((mut state, mut result)) =
                self.take(state.clone(), outcome, summary.params, arguments)
            else {
                continue;
            };
            let is_plain =
                |it: &Symbol| it.parent.is_none() && it.folio.is_none() && it.input.is_none();
            let is_new = match result {
                Value::At(sym, 0) => {
                    sym >= known
                        && is_plain(&state.symbols[sym])
                        && !state.cells.iter().any(|it| it.value == result)
                }
                _ => false,
            };
            if is_new && is_repeatable {
                let facts = state.facts(result);
                result = self.repeatable(&mut state, arguments, facts);
            } else if is_new {
                self.name_page(
                    &mut state,
                    result,
                    self.plan.is_page[self.result_register()],
                );
            }
            state.set(self.result_register(), result);
            // By convention a nonzero `int` is a negative errno, so a positive result is doubtful.
            if summary.outcomes.len() > 1
                && self.inst().bits == 32
                && state.facts(result) == Facts::truth(true)
                && arguments
                    .iter()
                    .any(|&it| state.folio(it).is_some_and(Folio::holds))
            {
                let mut positive = state.clone();
                arguments
                    .iter()
                    .for_each(|&it| self.doubt(&mut positive, it));
                forks.extend(
                    positive
                        .assume(result, &Facts::between(1, i64::MAX))
                        .then_some(positive),
                );
                if !state.assume(result, &Facts::between(i64::MIN, -1)) {
                    continue;
                }
            }
            forks.push(state);
        }
        forks
    }
}
