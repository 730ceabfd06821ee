// SPDX-License-Identifier: GPL-2.0

//! The rules: what a get, a put or a use does to a folio, and when it is a fault.

use super::{
    facts::Facts,
    finding::{called, Fault, Kind},
    folio::{Fill, Folio, Guard, Site, Source},
    search::Search,
    state::{uses, Link, State, Sym, Value},
};
use crate::ir::Type;

/// A path that holds more references than this is taken to be in a loop that counts them.
const MOST_HELD: i8 = 3;

/// A number of references.
#[derive(Clone, Copy)]
pub(super) enum Count {
    Exactly(i64),
    /// The value of an expression, by its number in the plan.
    Computed(u64),
    /// One less than that, which leaves one of the caller's to make up the number.
    OneShort(u64),
}

/// What a use takes for granted, from the least to the most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Use {
    /// Only that there is a `struct page`.
    Page,
    /// That the page is still the head of a folio.
    Folio,
    /// That nobody will free the folio meanwhile.
    Own,
}

impl Use {
    pub(super) fn of(of: Type, writes: bool) -> Self {
        match of {
            _ if writes => Self::Own,
            Type::Folio => Self::Folio,
            _ => Self::Page,
        }
    }
}

pub(super) const TAKEN: &str = "the reference is taken";

fn history(folio: &Folio) -> Vec<(Site, &'static str)> {
    let found =
        folio.source.is_unheld() && folio.taken.is_none() || folio.source == Source::Element;
    let ended = match folio.source {
        Source::Element => "the batch's references are put",
        _ if folio.taken.is_none() && folio.source.is_unheld() => "the lock is released",
        _ => "the reference is put",
    };
    let first = if found {
        (
            folio.found,
            "the folio is found, with no reference of its own",
        )
    } else {
        (folio.taken, TAKEN)
    };
    vec![first, (folio.released, ended)]
}

impl Search<'_> {
    /// Each fault is kept once, as sure if it is so on any path.
    pub(super) fn report(&mut self, fault: Fault) {
        let key = (
            fault.kind,
            fault.before.iter().find_map(|it| it.0),
            fault.dropped,
            fault.at,
        );
        if self
            .found
            .faults
            .get(&key)
            .is_none_or(|it| fault.sure && !it.sure)
        {
            self.found.faults.insert(key, fault);
        }
    }

    pub(super) fn fault(
        &self,
        state: &State,
        kind: Kind,
        sure: bool,
        folio: &Folio,
        message: String,
        what: &'static str,
    ) -> Fault {
        let (sure, trail) = (sure && !folio.doubtful, state.trail.clone());
        Fault {
            kind,
            sure,
            message,
            before: history(folio),
            at: self.at,
            what,
            trail,
            dropped: None,
            contrast: None,
        }
    }

    /// Reports a fault of the folio at `sym`, and says no more about that folio on this path.
    fn fail(
        &mut self,
        state: &mut State,
        sym: Sym,
        kind: Kind,
        sure: bool,
        message: String,
        what: &'static str,
    ) {
        let folio = state.symbols[sym].folio.unwrap_or_default();
        self.report(self.fault(state, kind, sure, &folio, message, what));
        // After a mere doubt the counting goes on, since the function's callers depend on it.
        match state.symbols[sym].folio.as_mut() {
            Some(folio) if !sure => folio.doubtful = true,
            Some(folio) => folio.lose(),
            None => {}
        }
    }

    fn here(&self) -> String {
        called(self.function, self.site())
    }

    /// The folio that `value` points to, for a change to its count. None if it is not followed.
    pub(super) fn subject(&mut self, state: &mut State, value: Value) -> Option<Sym> {
        let (sym, _) = state.root(value)?;
        if matches!(value, Value::At(_, 0)) && !state.assume(value, &Facts::pointer()) {
            return None;
        }
        let found = state.symbols[sym].born;
        let folio = state.symbols[sym].folio.get_or_insert(Folio {
            found,
            ..Folio::default()
        });
        (!folio.lost).then_some(sym)
    }

    /// As `subject`, and a debug assertion is no place for the change.
    fn counted(&mut self, state: &mut State, value: Value) -> Option<Sym> {
        if state.assertions > 0 {
            let message = format!(
                "{} is called inside a debug assertion, which kernels without DEBUG_VM leave out",
                self.here()
            );
            let fault = self.fault(
                state,
                Kind::Assertion,
                true,
                &Folio::default(),
                message,
                "the count changes here",
            );
            self.report(fault);
        }
        self.subject(state, value)
    }

    pub(super) fn edit(state: &mut State, sym: Sym) -> &mut Folio {
        state.symbols[sym].folio.get_or_insert_default()
    }

    pub(super) fn lose(&mut self, state: &mut State, value: Value) {
        if let Some(sym) = self.subject(state, value) {
            Self::edit(state, sym).lose();
            state.symbols[sym]
                .holder
                .into_iter()
                .for_each(|it| Self::edit(state, it).lose());
        }
    }

    /// What is found about this folio from now on rests on a guess.
    pub(super) fn doubt(&self, state: &mut State, value: Value) {
        let folio = state
            .root(value)
            .and_then(|it| state.symbols[it.0].folio.as_mut());
        folio
            .filter(|it| it.holds())
            .into_iter()
            .for_each(|it| it.doubtful = true);
    }

    /// A folio has been found without a reference.
    pub(super) fn unheld(&self, state: &State, source: Source) -> Folio {
        let guard = match (state.locks.spinlocks, state.locks.rcu) {
            (0, 1..) if source != Source::PageTable => Guard::Nothing,
            (0, _) => Guard::Caller,
            (depth, _) => Guard::Lock(depth),
        };
        Folio {
            source,
            guard,
            shared: true,
            found: self.site(),
            ..Folio::default()
        }
    }

    /// Most PFNs come from a locked page table, so this matters only under RCU or with a later
    /// speculative get.
    pub(super) fn found_by_pfn(&mut self, state: &mut State, sym: Sym) {
        let folio = self.unheld(state, Source::Pfn);
        let symbol = &mut state.symbols[sym];
        if symbol.born.is_none() {
            (symbol.is_page, symbol.born) = (true, self.site());
            let speculates = self
                .function
                .callees()
                .any(|it| self.analyzer.speculates(self.body.unit, it));
            symbol.folio = (speculates || folio.guard == Guard::Nothing).then_some(Folio {
                doubtful: folio.guard != Guard::Nothing,
                ..folio
            });
        }
    }

    pub(super) fn spin_unlock(&mut self, state: &mut State) {
        let depth = state.locks.spinlocks;
        state.locks.spinlocks = depth.saturating_sub(1);
        state.locks.released |= depth == 0;
        let guard = if depth == 0 {
            Guard::Caller
        } else {
            Guard::Lock(depth)
        };
        for folio in state
            .folios()
            .filter(|it| it.source.is_unheld() && it.source != Source::Pfn && it.guard == guard)
        {
            folio.guard = Guard::Nothing;
            folio.released = if folio.holds() { None } else { self.site() };
        }
    }

    /// The function reads or writes the folio, or its data.
    pub(super) fn use_folio(&mut self, state: &mut State, value: Value, how: Use) {
        let Some((sym, link)) = state.root(value) else {
            return;
        };
        let symbol = &mut state.symbols[sym];
        let folio = symbol.folio.unwrap_or_default();
        if folio.source == Source::Assumed && link == Link::Same {
            symbol.facts = symbol
                .facts
                .meet(&Facts::pointer())
                .unwrap_or(symbol.facts.clone());
        }
        let is_no_folio = link == Link::Same && !symbol.facts.overlaps(&Facts::pointer());
        if is_no_folio || folio.holds() || folio.frozen.is_some() || folio.fill != Fill::Unknown {
            return;
        }
        // A value that is computed from a pointer need not point into what that points to.
        if link != Link::Derived || symbol.is_page {
            symbol.uses |= uses::USED;
        }
        if folio.is_out_of_sight()
            || folio.spare
            || folio.backed
            || (folio.locked == Some(true) && folio.shared)
        {
            return;
        }
        let origin = called(self.function, folio.taken.or(folio.found));
        if folio.source.is_unheld() && folio.guard != Guard::Nothing
            || folio.source == Source::Pfn && how == Use::Page
        {
            let relies =
                folio.guard == Guard::Caller && (folio.source != Source::Pfn || how != Use::Page);
            if relies && folio.source != Source::PageTable && folio.touched.is_none() {
                Self::edit(state, sym).touched = self.site();
                state.locks.relied = state
                    .locks
                    .relied
                    .or(self.site().filter(|_| folio.source == Source::Xarray));
            }
        } else if folio.released.is_some() && (folio.taken.is_some() || !folio.source.is_unheld()) {
            // The caller may have locked what it has lent, and a locked folio stays in its cache.
            let sure = folio.source != Source::Lent;
            let message = match folio.source {
                Source::Lent => {
                    "a folio is used after this function has put the reference to it".into()
                }
                Source::Element => {
                    "a folio of a batch is used after the batch's references are put".into()
                }
                _ => format!("the folio from {origin} is used after its reference is put"),
            };
            self.fail(
                state,
                sym,
                Kind::UseAfterPut,
                sure,
                message,
                "the folio is used",
            );
        } else if folio.source.is_unheld() && (state.symbols[sym].is_page || how != Use::Page) {
            let guard = if folio.released.is_some() {
                "after its lock is released"
            } else {
                "under RCU alone"
            };
            let origin = if folio.source == Source::Pfn {
                "a PFN".into()
            } else {
                origin
            };
            let message = format!("the folio from {origin} is used {guard}, with no reference");
            self.fail(
                state,
                sym,
                Kind::UseWithoutReference,
                true,
                message,
                "the folio is used",
            );
        }
    }

    pub(super) fn rechecked(&mut self, state: &mut State, value: Value) {
        state.note(value, uses::RECHECKED);
        if let Some(folio) = state
            .root(value)
            .and_then(|it| state.symbols[it.0].folio.as_mut())
        {
            folio.unchecked = None;
        }
    }

    pub(super) fn get(&mut self, state: &mut State, value: Value, count: Count, speculative: bool) {
        if !speculative {
            self.use_folio(state, value, Use::Own);
        }
        let Some(sym) = self.counted(state, value) else {
            return;
        };
        let is_input = state.symbols[sym].input.is_some();
        let is_locked = state.locks.spinlocks > 0;
        let folio = Self::edit(state, sym);
        if speculative && !folio.holds() {
            let may_have_moved = folio.source.is_unheld()
                && folio.source != Source::PageTable
                && !matches!(folio.guard, Guard::Lock(_));
            folio.speculative = is_input;
            folio.unchecked = self
                .site()
                .filter(|_| may_have_moved || (is_input && !is_locked));
            if let (true, Some(touched)) = (may_have_moved, folio.touched.take()) {
                let folio = *folio;
                let origin = if folio.source == Source::Pfn {
                    "a PFN".into()
                } else {
                    called(self.function, folio.found)
                };
                let message = format!(
                    "the folio from {origin} is used before {} has made sure of it",
                    self.here()
                );
                let sure = folio.source == Source::Xarray;
                let fault = self.fault(
                    state,
                    Kind::UseWithoutReference,
                    sure,
                    &Folio {
                        taken: None,
                        ..folio
                    },
                    message,
                    "the folio is used",
                );
                self.report(Fault {
                    at: touched as usize,
                    ..fault
                });
                state.locks.relied = None;
            }
        }
        let folio = Self::edit(state, sym);
        if folio.source == Source::Pfn && speculative {
            folio.doubtful = false;
        }
        if !folio.holds() {
            folio.taken = self.site();
        }
        folio.released = None;
        match (count, folio.counted) {
            (Count::Exactly(n), _) if (0..=i64::from(MOST_HELD - folio.held)).contains(&n) => {
                folio.held += n as i8
            }
            (Count::Computed(number), None) => folio.counted = Some(number),
            (Count::OneShort(number), None) => {
                (folio.counted, folio.held) = (Some(number), folio.held - 1)
            }
            _ => folio.lose(),
        }
    }

    /// A put through a pointer of unknown origin may be of any reference that the path has taken
    /// through another such pointer.
    fn put_alias(&mut self, state: &mut State, sym: Sym) -> bool {
        let is_vague = |it: &super::state::Symbol| {
            it.folio
                .is_some_and(|it| it.source == Source::Lent && it.held > 0 && !it.is_out_of_sight())
        };
        let is_input = state.symbols[sym]
            .input
            .is_some_and(|it| it.offset.is_none());
        let other = state.symbols.iter().position(|it| {
            is_vague(it) && !(is_input && it.input.is_some_and(|it| it.offset.is_none()))
        });
        other
            .inspect(|&it| {
                [it, sym]
                    .into_iter()
                    .for_each(|it| Self::edit(state, it).lose())
            })
            .is_some()
    }

    /// Drops a reference that the function does not know itself to hold.
    fn put_unowned(&mut self, state: &mut State, sym: Sym) {
        let symbol = &state.symbols[sym];
        let (folio, is_input, born) = (
            symbol.folio.unwrap_or_default(),
            symbol.input.is_some(),
            symbol.born,
        );
        let origin = called(self.function, folio.taken.or(folio.found));
        let what = "this put has no reference left to drop";
        let (sure, message) = match folio.source {
            Source::Element if folio.released.is_none() => {
                let array = symbol
                    .holder
                    .filter(|&it| Self::edit(state, it).fill != Fill::Unknown);
                array
                    .into_iter()
                    .for_each(|it| Self::edit(state, it).fill = Fill::Drained);
                Self::edit(state, sym).released = self.site();
                return;
            }
            _ if folio.spare || folio.backed => {
                Self::edit(state, sym).stored |= folio.maybe_spare && folio.source == Source::Lent;
                (Self::edit(state, sym).spare, Self::edit(state, sym).backed) =
                    (folio.spare && folio.backed, false);
                return;
            }
            Source::Lent if folio.held == 0 && folio.taken.is_none() => {
                if !self.put_alias(state, sym) {
                    self.found.put_unowned.extend(born.filter(|_| !is_input));
                    let folio = Self::edit(state, sym);
                    (folio.held, folio.released) = (-1, self.site());
                }
                return;
            }
            Source::Lent if folio.held == 0 => {
                if !is_input {
                    let message = format!(
                        "{} drops more references than this function has taken",
                        self.here()
                    );
                    self.fail(state, sym, Kind::ExtraPut, false, message, what);
                }
                let folio = Self::edit(state, sym);
                (folio.held, folio.released) = (-1, self.site());
                return;
            }
            Source::Lent => (
                false,
                "a reference that this function was given is put twice".into(),
            ),
            Source::Element => (true, "a folio is put that its batch has put already".into()),
            _ if folio.taken.is_none() => (
                false,
                format!("the folio from {origin} is put, and no reference to it was taken"),
            ),
            _ => (
                !folio.is_out_of_sight(),
                format!("the reference from {origin} is put twice"),
            ),
        };
        self.fail(state, sym, Kind::ExtraPut, sure, message, what);
        if folio.source == Source::Lent {
            Self::edit(state, sym).lose();
        }
    }

    /// `pin` says whether this is an unpin.
    pub(super) fn put(&mut self, state: &mut State, value: Value, count: Count, pin: bool) {
        let lost = state
            .root(value)
            .map(|it| &state.symbols[it.0])
            .filter(|it| it.folio.is_some_and(|it| it.lost));
        if let Some(array) = lost.and_then(|it| it.holder) {
            Self::edit(state, array).lose();
        }
        let Some(sym) = self.counted(state, value) else {
            return;
        };
        Self::edit(state, sym).unmapped = None;
        let folio = *Self::edit(state, sym);
        // Each page of a block that has been split has a count of its own.
        let is_other_page = state.root(value).is_some_and(|it| it.1 != Link::Same)
            || matches!(value, Value::At(_, offset) if offset.abs() >= 64);
        if is_other_page && !folio.holds() {
            return self.lose(state, value);
        }
        if folio.pinned != pin
            && (folio.source.is_owned() || folio.source == Source::Element)
            && folio.source != Source::Assumed
            && folio.held <= 1
            && !(folio.source == Source::Element && folio.held == 1)
        {
            let (kind, message) = match pin {
                true => (
                    Kind::ExtraPut,
                    "a plain reference is dropped as if it were a pin",
                ),
                false => (
                    Kind::Leak,
                    "a pin is dropped as if it were a plain reference",
                ),
            };
            return self.fail(
                state,
                sym,
                kind,
                true,
                message.into(),
                "it is dropped in the wrong way",
            );
        }
        let number = match count {
            Count::Exactly(n @ 0..=3) if folio.counted.is_none() || i64::from(folio.held) >= n => n,
            Count::Computed(number) if folio.counted == Some(number) => {
                self.found.balanced.insert((folio.taken, self.at));
                Self::edit(state, sym).counted = None;
                return;
            }
            _ if folio.spare && !matches!(count, Count::Exactly(_)) => {
                return Self::edit(state, sym).spare = false
            }
            Count::Computed(_) if state.symbols[sym].input.is_some() && !folio.holds() => {
                return Self::edit(state, sym).put_many = true;
            }
            _ => return self.lose(state, value),
        };
        for _ in 0..number {
            let folio = Self::edit(state, sym);
            if folio.lost {
                return;
            } else if folio.held <= 0 {
                self.put_unowned(state, sym);
                continue;
            }
            self.found.balanced.insert((folio.taken, self.at));
            folio.held -= 1;
            folio.backed &= folio.held > 0 || folio.source.is_owned();
            if !folio.holds() {
                let is_kept = matches!(folio.source, Source::Lent | Source::Element)
                    || (folio.source.is_unheld()
                        && folio.source != Source::Pfn
                        && folio.guard != Guard::Nothing);
                folio.released = self.site().filter(|_| !is_kept);
                folio.guard = if folio.source == Source::Pfn {
                    Guard::Nothing
                } else {
                    folio.guard
                };
                (folio.unchecked, folio.speculative) = (None, false);
            }
        }
        if pin && state.symbols[sym].input.is_some() {
            Self::edit(state, sym).pinned = true;
        }
    }

    /// The folio has gone where the path does not follow. That place `owns` a reference, or may.
    pub(super) fn keep(&mut self, state: &mut State, value: Value, owns: bool) {
        let Some((sym, _)) = state.root(value) else {
            return;
        };
        let symbol = &mut state.symbols[sym];
        symbol.uses |= uses::STORED;
        if symbol.is_local && symbol.folio.is_none() {
            return;
        }
        if !symbol.is_tracked() {
            return;
        }
        let holder = symbol.holder;
        let folio = Self::edit(state, sym);
        let is_short = folio.counted.is_some() && folio.held < i8::from(folio.source.is_owned());
        if folio.lost {
        } else if !is_short
            && (folio.held > i8::from(folio.source.is_owned()) || folio.counted.is_some())
        {
            folio.backed = true;
            // Whoever takes the folio from the list puts that reference, and it may be this function.
            (folio.spare, folio.maybe_spare) = (folio.spare || owns, folio.maybe_spare || owns);
        } else if !folio.backed || is_short {
            folio.handed |= owns || is_short;
            folio.stored = true;
            if let (Some(array), false) = (holder, folio.holds()) {
                Self::edit(state, array).doubtful = true;
            }
        }
    }

    /// The count has become zero, by a freeze or by the last put.
    pub(super) fn freeze(&mut self, state: &mut State, value: Value) {
        if let Some(sym) = self.counted(state, value) {
            let folio = Self::edit(state, sym);
            (folio.frozen, folio.released) = (self.site(), None);
        }
    }

    /// A count is stored.
    pub(super) fn unfreeze(&mut self, state: &mut State, value: Value, count: Count) {
        let Some(sym) = self.counted(state, value) else {
            return;
        };
        let is_input = state.symbols[sym].input.is_some();
        let folio = Self::edit(state, sym);
        let by_a_put = folio.held <= 0 && (folio.source != Source::Lent || folio.held < 0);
        match (folio.frozen.take(), count) {
            (Some(frozen), _) if !by_a_put => {
                _ = self.found.balanced.insert((Some(frozen), self.at))
            }
            (_, Count::Exactly(1)) if !folio.holds() => {
                *folio = Folio {
                    held: folio.held + 1,
                    taken: self.site(),
                    released: None,
                    speculative: is_input,
                    ..*folio
                };
                if !is_input && folio.source == Source::Lent {
                    (folio.source, folio.doubtful) = (Source::Allocated, folio.found.is_none());
                    (folio.stored, folio.handed) = (false, false);
                }
            }
            _ => folio.lose(),
        }
    }

    /// The folio goes to a function that expects a count of zero.
    pub(super) fn free(&mut self, state: &mut State, value: Value) {
        let Some(sym) = self.subject(state, value) else {
            return;
        };
        // A function that has read the count may know it to be zero.
        let has_looked = state.symbols[sym].uses & uses::COUNTED != 0;
        let folio = Self::edit(state, sym);
        if let Some(frozen) = folio.frozen.take() {
            self.found.balanced.insert((Some(frozen), self.at));
            (folio.held, folio.released) = (folio.held.min(0), self.site());
        } else if folio.holds() {
            let message = format!(
                "{} is given a folio that still has the reference from {}",
                self.here(),
                called(self.function, folio.taken)
            );
            self.fail(
                state,
                sym,
                Kind::FreedWhileCounted,
                true,
                message,
                "the folio is freed",
            );
        } else {
            folio.freed = !has_looked;
        }
    }

    /// A batch or an array has been emptied, with or without a `put` of its references.
    pub(super) fn empty(&mut self, state: &mut State, array: Value, put: bool) {
        let Some((sym, _)) = state.root(array) else {
            return;
        };
        if !matches!(array, Value::At(whole, 0) if whole == sym) {
            return state.symbols[sym]
                .folio
                .iter_mut()
                .filter(|it| it.fill != Fill::Unknown)
                .for_each(Folio::lose);
        }
        let old = state.symbols[sym].folio.unwrap_or_default();
        let origin = called(self.function, old.taken);
        if old.fill == Fill::Full && !put && !old.is_out_of_sight() {
            let message =
                format!("the batch from {origin} is emptied, and its references are not put");
            self.fail(
                state,
                sym,
                Kind::Leak,
                true,
                message,
                "the batch is emptied",
            );
        } else if old.fill == Fill::Drained && put {
            let message = format!(
                "the batch from {origin} is put, though one of its folios has been put by itself"
            );
            self.fail(
                state,
                sym,
                Kind::ExtraPut,
                true,
                message,
                "the batch is put",
            );
        }
        if put {
            self.found.balanced.insert((old.taken, self.at));
        }
        for symbol in state.symbols.iter_mut().filter(|it| it.holder == Some(sym)) {
            symbol.holder = None;
            match symbol.folio.as_mut() {
                Some(folio) if folio.holds() => folio.source = Source::Given,
                Some(folio) if put => folio.released = folio.released.or(self.site()),
                _ => symbol.folio = None,
            }
        }
        let has_put = put
            && (old.fill == Fill::Unknown || old.held < 0)
            && state.symbols[sym].input.is_some();
        state.cells.retain(|it| it.base != sym);
        state.symbols[sym].folio = Some(Folio {
            fill: Fill::Empty,
            held: -i8::from(has_put),
            ..Folio::default()
        });
    }

    /// A batch or an array now holds references.
    pub(super) fn fill(&mut self, state: &mut State, array: Value, like: Folio) {
        let Value::At(sym, 0) = array else {
            return;
        };
        let symbol = &state.symbols[sym];
        if symbol.parent.is_some() {
            return self.lose(state, array);
        }
        let is_own = symbol.is_local || symbol.input.is_some_and(|it| it.offset.is_none());

        let folio = Self::edit(state, sym);
        if folio.fill != Fill::Full {
            let (pinned, doubtful) = (like.pinned, like.doubtful || !is_own);
            *folio = Folio {
                fill: Fill::Full,
                taken: self.site(),
                pinned,
                doubtful,
                ..Folio::default()
            };
        }
        state.cells.retain(|it| it.base != sym);
    }
}
