// SPDX-License-Identifier: GPL-2.0

//! Applies a call to a path. The effect comes from the table of primitives or from the callee's
//! summary. If neither has it, the callee is assumed to borrow its arguments.

use super::{
    access::Use,
    facts::Facts,
    folio::{Fill, Folio, Source},
    references::Count,
    search::Search,
    state::{Link, Operator, State, Symbol, Value},
};
use crate::{
    ir::{hash, Binary, Op, Operand, Signature, Type},
    library::Body,
    primitives::{self, Primitive, Role},
};

/// A callee with at most this many instructions is summarized even if it has nothing to do with
/// pages, because its result may reveal something about its arguments.
const SHORT: usize = 48;

impl Search<'_> {
    /// Returns the number of references that the argument at `position` specifies.
    pub(super) fn count(&self, state: &State, arguments: &[Value], position: usize) -> Count {
        let Some(&value) = arguments.get(position) else {
            return Count::Computed(0);
        };
        if let Some(known) = state.constant(value) {
            return Count::Exactly(known);
        }
        let number = |operand: &Operand| match operand {
            Operand::Inst(at) => self.plan.numbers[*at],
            other => hash(other),
        };
        let mut operand = &self.inst().operands[position];
        while let Operand::Inst(at) = operand {
            let inst = &self.function.insts[*at];
            match (&inst.op, &inst.operands[..]) {
                (Op::Cast { .. }, [inner]) => operand = inner,
                (Op::Binary(Binary::Sub), [inner, Operand::Int(1)]) => {
                    return Count::OneShort(number(inner))
                }
                _ => break,
            }
        }
        Count::Computed(number(operand))
    }

    /// Runs `then` on the state, and makes the call return `result`.
    fn returning(
        &mut self,
        mut state: State,
        result: Value,
        then: impl FnOnce(&mut Self, &mut State),
    ) -> State {
        then(self, &mut state);
        state.set(self.result_register(), result);
        state
    }

    /// Forks into a path on which the call fails and a path on which it succeeds.
    fn attempt(&mut self, state: State, succeed: impl FnOnce(&mut Self, &mut State)) -> Vec<State> {
        vec![
            self.returning(state.clone(), Value::Int(0), |_, _| {}),
            self.returning(state, Value::Int(1), succeed),
        ]
    }

    fn new_folio(&self, state: &mut State, facts: Facts, folio: Folio) -> Value {
        state.add(Symbol {
            facts,
            is_page: true,
            born: self.site(),
            folio: Some(folio),
            ..Symbol::default()
        })
    }

    /// Forks into a path on which the call returns NULL and a path on which it returns `folio`.
    fn lookup(&mut self, state: State, folio: Folio) -> Vec<State> {
        let mut found = state.clone();
        let value = self.new_folio(&mut found, Facts::pointer(), folio);
        found.set(self.result_register(), value);
        vec![self.returning(state, Value::Int(0), |_, _| {}), found]
    }

    fn get_user_pages(
        &mut self,
        mut state: State,
        wanted: Value,
        array: Value,
        pinned: bool,
    ) -> Vec<State> {
        let (found, taken) = (self.site(), self.site());
        let folio = Folio {
            source: Source::Given,
            held: 1,
            pinned,
            shared: true,
            found,
            taken,
            ..Folio::default()
        };
        let mut failed = state.clone();
        let error = failed.unknown(Facts::errno().union(&Facts::exactly(0)));
        failed.set(self.result_register(), error);
        let result = if state.constant(wanted) == Some(1) {
            let page = self.new_folio(&mut state, Facts::pointer(), folio);
            self.store(&mut state, array, page);
            Value::Int(1)
        } else {
            self.fill(&mut state, array, folio);
            state.unknown(Facts::between(1, i64::MAX))
        };
        vec![failed, self.returning(state, result, |_, _| {})]
    }

    fn primitive(
        &mut self,
        mut state: State,
        primitive: Primitive,
        arguments: &[Value],
    ) -> Vec<State> {
        let [first, second] = primitive
            .arguments
            .map(|it| arguments.get(it).copied().unwrap_or(Value::Int(0)));
        let (role, site) = (primitive.role, self.site());
        let count = match role {
            Role::GetN
            | Role::TryGetN
            | Role::PutN
            | Role::DecrementN
            | Role::PutTestN
            | Role::Unfreeze => self.count(&state, arguments, primitive.arguments[1]),
            _ => Count::Exactly(1),
        };
        let s = &mut state;
        let mut result = None;
        match role {
            Role::Get | Role::GetN => self.get(s, first, count, false),
            Role::TryGet | Role::TryGetN => {
                return self.attempt(state, |it, s| it.get(s, first, count, true))
            }
            Role::Put | Role::PutN | Role::Unpin => self.put(s, first, count, role == Role::Unpin),
            Role::Decrement | Role::DecrementN => {
                self.put(s, first, count, false);
                // Code that uses a plain decrement knows that another reference remains.
                self.track(s, first)
                    .into_iter()
                    .for_each(|it| Self::edit(s, it).released = None);
            }
            Role::PutTest | Role::PutTestN => {
                self.put(s, first, count, false);
                let is_last = state.folio(first).is_none_or(|it| !it.holds());
                let mut forks = self.attempt(state, |it, s| it.freeze(s, first));
                forks.truncate(1 + usize::from(is_last));
                return forks;
            }
            Role::Freeze => return self.attempt(state, |it, s| it.freeze(s, first)),
            Role::Unfreeze | Role::FirstGet => self.unfreeze(s, first, count),
            Role::Allocate => {
                return self.lookup(
                    state,
                    Folio {
                        source: Source::Allocated,
                        held: 1,
                        found: site,
                        taken: site,
                        ..Folio::default()
                    },
                );
            }
            Role::AllocateFrozen => {
                return self.lookup(
                    state,
                    Folio {
                        source: Source::Allocated,
                        found: site,
                        frozen: site,
                        doubtful: true,
                        ..Folio::default()
                    },
                );
            }
            Role::Free => self.free(s, first),
            Role::FreeBatch => {
                self.free(s, first);
                self.empty(s, first, false);
            }
            Role::Forget => self.lose(s, first),
            Role::Gup | Role::Pin => {
                return self.get_user_pages(state, first, second, role == Role::Pin)
            }
            Role::PutAll | Role::UnpinAll => self.put_all(s, first, role == Role::UnpinAll),
            Role::BatchAdd => self.batch_add(s, first, second),
            Role::BatchInit => self.empty(s, first, false),
            Role::BatchCount => result = Some(self.batch_count(s, first)),
            Role::HandOver => {
                self.use_folio(s, first, Use::Own);
                self.track(s, first);
                self.keep(s, first, true);
            }
            Role::TakeBack | Role::Share => {
                self.use_folio(s, first, Use::Own);
                if let Some(sym) = self.track(s, first) {
                    let folio = Self::edit(s, sym);
                    (folio.spare, folio.shared) = (folio.spare || role == Role::TakeBack, true);
                    if role == Role::TakeBack && !folio.holds() {
                        folio.unmapped = site;
                    }
                }
            }
            Role::FromXarray if self.plan.is_page[self.result_register()] => {
                let folio = self.unheld(s, Source::Xarray);
                result = Some(self.new_folio(s, Facts::default(), folio));
            }
            Role::FromPageTable => {
                let folio = self.unheld(s, Source::PageTable);
                return self.lookup(state, folio);
            }
            Role::FromPfn => {
                let folio = self.unheld(s, Source::Pfn);
                return self.lookup(state, folio);
            }
            Role::Recheck => s.folios().for_each(|it| it.unchecked = None),
            Role::Same => {
                if s.folio(first)
                    .is_some_and(|it| it.released.is_some() && it.source.is_owned())
                {
                    self.use_folio(s, first, Use::Page);
                }
                let parent = first.symbol().map(|it| (it, Link::Same));
                result = Some(s.add(Symbol {
                    facts: Facts::pointer(),
                    parent,
                    is_page: true,
                    ..Symbol::default()
                }));
            }
            Role::Stable => {
                let signature = self.signature();
                self.use_folio(
                    s,
                    first,
                    Use::of(signature.params.first().copied().unwrap_or_default(), false),
                );
                let folio = s.root(first).map_or(first, |it| Value::At(it.0, 0));
                let expression = (
                    Operator::Constant(hash(self.inst().callee())),
                    [folio, Value::Int(0)],
                );
                let facts = Facts::between(0, if self.inst().bits == 1 { 1 } else { i64::MAX });
                result = Some(s.express(expression, facts, true));
            }
            Role::Lock | Role::Unlock => self.lock(s, first, role == Role::Lock),
            Role::TryLock => {
                self.use_folio(s, first, Use::Own);
                return self.attempt(state, |it, s| it.lock(s, first, true));
            }
            Role::SpinLock => s.locks.spinlocks = (s.locks.spinlocks + 1).min(3),
            Role::SpinUnlock => self.spin_unlock(s),
            Role::RcuLock => s.locks.rcu = (s.locks.rcu + 1).min(2),
            Role::RcuUnlock => s.locks.rcu = s.locks.rcu.saturating_sub(1),
            Role::ErrorPointer => {
                let is_errno = s.assume(first, &Facts::errno().union(&Facts::exactly(0)));
                result = Some(first).filter(|_| is_errno);
            }
            Role::Identity => result = Some(first),
            Role::Zero => result = Some(Value::Int(0)),
            Role::Assertion => s.assertions += 1,
            Role::Asserted => {
                // Paths on which the assertion fails are dropped.
                s.assertions = s.assertions.saturating_sub(1);
                return s
                    .assume(first, &Facts::exactly(0))
                    .then_some(state)
                    .into_iter()
                    .collect();
            }
            Role::Warned if self.plan.is_used[self.at] => {
                let mut forks = self.attempt(state, |_, s| {
                    s.folios().for_each(|it| it.doubtful |= !it.lost)
                });
                let mut truths = [false, true].into_iter();
                forks.retain_mut(|it| {
                    truths
                        .next()
                        .is_some_and(|truth| it.assume(first, &Facts::truth(truth)))
                });
                return forks;
            }
            Role::Count => s.note(first, super::state::uses::COUNTED),
            Role::Ignore | Role::FromXarray | Role::Warning | Role::Warned | Role::Report => {}
        }
        let result = result.unwrap_or_else(|| self.fresh(&mut state));
        vec![self.returning(state, result, |_, _| {})]
    }

    pub(super) fn lock(&mut self, state: &mut State, value: Value, locked: bool) {
        // A locked folio stays in its cache, and the caller may have locked a folio that it passes
        // in. So an unlock of such a folio needs no reference.
        let may_be_locked = |it: &Folio| {
            it.locked.is_none() && it.source != Source::Allocated && !it.source.is_unheld()
        };
        if locked || !state.folio(value).is_some_and(may_be_locked) {
            self.use_folio(state, value, Use::Own);
        }
        if let Some(symbol) = state
            .root(value)
            .map(|it| &mut state.symbols[it.0])
            .filter(|it| it.is_tracked())
        {
            let folio = symbol.folio.get_or_insert_default();
            folio.locked = Some(locked).filter(|_| !folio.lost);
        }
        self.clobber(state, value, false);
    }

    pub(super) fn signature(&self) -> Signature {
        let name = self.inst().callee();
        name.and_then(|it| self.analyzer.library.signature(self.body.unit, it))
            .cloned()
            .unwrap_or_default()
    }

    /// Returns whether `value` is a tracked folio, or points to memory that holds a counted folio.
    fn leads_to_a_folio(state: &State, value: Value) -> bool {
        let is_followed = |it: Value| {
            state
                .root(it)
                .is_some_and(|(sym, link)| link != Link::Derived && state.symbols[sym].is_tracked())
        };
        let holds = |it: &super::state::Cell| {
            Some(it.base) == value.symbol() && state.folio(it.value).is_some_and(Folio::holds)
        };
        is_followed(value) || state.cells.iter().any(holds)
    }

    /// Applies a call that has no summary. The callee is assumed to borrow the folios it is given.
    fn opaque(&mut self, mut state: State, arguments: &[Value], known: Option<&Body>) -> State {
        let (signature, name) = (self.signature(), self.inst().callee().cloned());
        let traits = known.map(|it| self.analyzer.library.traits(it));
        let is_copy = name.as_ref().is_some_and(|it| {
            it.starts_with("llvm.mem") || it.starts_with("mem") && signature.params.is_empty()
        });
        let is_missing = name.as_ref().is_some_and(|it| self.analyzer.is_missing(it));
        let writes = traits.is_none_or(|it| it.writes)
            && !name
                .as_ref()
                .is_some_and(|it| it.starts_with("llvm.") && !is_copy);
        let s = &mut state;
        for (position, &value) in arguments.iter().enumerate() {
            let declared = signature.params.get(position).copied();
            let Some((sym, link)) = s.root(value) else {
                continue;
            };
            let is_itself =
                link != Link::Derived && matches!(value, Value::At(_, 0)) && s.symbols[sym].is_page;
            let is_data = link == Link::Derived
                && self
                    .function
                    .definition(&self.inst().operands[position])
                    .is_some_and(|it| it.is_pointer);
            if declared.is_some_and(Type::is_page) || (is_itself && name.is_none()) || is_data {
                self.use_folio(s, value, Use::of(declared.unwrap_or_default(), false));
            }
            if !writes {
                continue;
            }
            self.clobber(s, value, true);
            let folio = s.symbols[sym].folio.filter(|it| !it.lost);
            if folio.is_some_and(|it| it.fill != Fill::Unknown) && link != Link::Derived {
                // kfree() of an array does nothing to the references in it.
                if declared != Some(Type::Other) || is_copy {
                    self.lose(s, value);
                }
            } else if declared == Some(Type::Other)
                && (is_itself
                    || (!is_copy
                        && folio.is_some_and(|it| it.source == Source::Allocated && !it.shared)))
            {
                self.keep(s, value, false);
            } else if name.is_none() && is_itself && folio.is_some() {
                Self::edit(s, sym).assumed_borrowed = true;
            } else if is_missing
                && declared.is_some_and(Type::is_page)
                && s.symbols[sym].is_tracked()
            {
                Self::edit(s, sym).doubtful = true;
            } else if s.symbols[sym].input.is_some()
                && !s.symbols[sym].is_page
                && link == Link::Same
            {
                s.note(value, super::state::uses::PASSED);
            }
        }
        let result = match traits.filter(|it| !it.writes && !it.volatile && arguments.len() <= 2) {
            Some(_) => self.repeatable(s, arguments, Facts::default()),
            None => self.fresh(s),
        };
        self.returning(state, result, |_, _| {})
    }

    /// Returns the result of a call without side effects. Equal calls share one symbol.
    pub(super) fn repeatable(
        &mut self,
        state: &mut State,
        arguments: &[Value],
        facts: Facts,
    ) -> Value {
        let operands = [0, 1].map(|it| arguments.get(it).copied().unwrap_or(Value::Int(0)));
        let facts = if self.inst().bits == 1 && facts.is_unknown() {
            Facts::between(0, 1)
        } else {
            facts
        };
        let value = state.express(
            (Operator::Call(hash(self.inst().callee())), operands),
            facts,
            self.plan.recurs[self.at],
        );
        self.name_page(state, value, self.plan.is_page[self.result_register()]);
        value
    }

    pub(super) fn call(&mut self, mut state: State) -> Vec<State> {
        let inst = &self.function.insts[self.at];
        let arguments: Vec<_> = inst
            .arguments()
            .iter()
            .map(|it| self.value(&mut state, it))
            .collect();
        let Some(name) = inst.callee() else {
            return vec![self.opaque(state, &arguments, None)];
        };
        if let Some(primitive) = primitives::find(name) {
            return self.primitive(state, primitive, &arguments);
        }
        let signature = self.signature();
        // This checks the caller's own unit, because `resolve()` may return another unit's copy of
        // an inline function.
        let own = self.analyzer.library.defined(self.body.unit, name);
        let is_own = own.is_some();
        let is_inline = own.is_some_and(|it| it.function.file.ends_with(".h"));
        // A callee that gets a PFN or an address as an integer may find the folio by it and put it.
        for (&value, operand) in arguments.iter().zip(&inst.operands).filter(|_| !is_inline) {
            let is_number =
                matches!(operand, Operand::Inst(at) if !self.function.insts[*at].is_pointer);
            if is_number && state.root(value).is_some_and(|it| it.1 == Link::Derived) {
                self.doubt(&mut state, value);
            }
        }
        let is_given_a_folio = arguments
            .iter()
            .any(|&it| Self::leads_to_a_folio(&state, it));
        let may_give = self.plan.is_page[self.result_register()]
            || signature
                .params
                .iter()
                .any(|it| matches!(it, Type::Slots | Type::Batch));
        let Some(callee) = self.analyzer.library.resolve(self.body.unit, name) else {
            let takes_a_folio =
                arguments
                    .iter()
                    .zip(&signature.params)
                    .any(|(&value, declared)| {
                        Self::leads_to_a_folio(&state, value)
                            && (declared.is_page() || state.folio(value).is_none())
                    });
            if (takes_a_folio || may_give) && !name.starts_with("llvm.") {
                self.analyzer.want(name, self.body);
            }
            return vec![self.opaque(state, &arguments, None)];
        };
        let traits = self.analyzer.library.traits(&callee);
        let is_short = callee.function.insts.len() <= SHORT;
        let has_a_place = arguments.iter().any(|it| {
            it.symbol()
                .is_some_and(|it| state.symbols[it].is_local || state.symbols[it].input.is_some())
        });
        let matters = is_given_a_folio
            || may_give
            || (is_own && (is_short || traits.locks || (traits.counts && has_a_place)));
        match matters.then(|| self.analyzer.summary(&callee)).flatten() {
            Some(summary) if !summary.outcomes.is_empty() => {
                self.apply(state, &summary, &arguments, traits)
            }
            _ if matters && self.analyzer.was_cut_short(&callee) => {
                for &value in &arguments {
                    if state
                        .root(value)
                        .is_some_and(|it| state.symbols[it.0].is_tracked())
                    {
                        self.lose(&mut state, value);
                    }
                }
                vec![self.opaque(state, &arguments, Some(&callee))]
            }
            _ => vec![self.opaque(state, &arguments, Some(&callee))],
        }
    }
}
