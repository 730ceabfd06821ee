// SPDX-License-Identifier: GPL-2.0

//! The rules for changes to a folio's refcount: gets, puts, freezes and frees.

use super::{
    access::Use,
    facts::Facts,
    finding::{called, Fault, Kind},
    folio::{Fill, Folio, Guard, Source},
    search::Search,
    state::{uses, Link, State, Sym, Value},
};

/// A path that holds more references than this is assumed to be in a loop, and loses track of them.
const MOST_HELD: i8 = 3;

/// A number of references.
#[derive(Clone, Copy)]
pub(super) enum Count {
    Exactly(i64),
    /// The value of an expression, by its number in the plan.
    Computed(u64),
    /// That value minus one. A reference that the function already holds makes up the difference.
    OneShort(u64),
}

impl Search<'_> {
    /// Returns the symbol of the folio that `value` points to, and starts to track it if necessary.
    /// Returns `None` if `value` is no folio, or if the path has lost track of it.
    pub(super) fn track(&mut self, state: &mut State, value: Value) -> Option<Sym> {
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

    /// Works like [`Self::track`], but also reports a change of the count in a debug assertion.
    fn counted(&mut self, state: &mut State, value: Value) -> Option<Sym> {
        if state.assertions > 0 {
            let message = format!(
                "{} is called inside a debug assertion, so the call is compiled out without \
                 CONFIG_DEBUG_VM",
                self.here()
            );
            let fault = self.fault(
                state,
                Kind::Assertion,
                true,
                &Folio::default(),
                message,
                "the refcount changes here",
            );
            self.report(fault);
        }
        self.track(state, value)
    }

    pub(super) fn edit(state: &mut State, sym: Sym) -> &mut Folio {
        state.symbols[sym].folio.get_or_insert_default()
    }

    pub(super) fn lose(&mut self, state: &mut State, value: Value) {
        if let Some(sym) = self.track(state, value) {
            Self::edit(state, sym).lose();
            state.symbols[sym]
                .holder
                .into_iter()
                .for_each(|it| Self::edit(state, it).lose());
        }
    }

    /// Marks all later findings about this folio as resting on a guess.
    pub(super) fn doubt(&self, state: &mut State, value: Value) {
        let folio = state
            .root(value)
            .and_then(|it| state.symbols[it.0].folio.as_mut());
        folio
            .filter(|it| it.holds())
            .into_iter()
            .for_each(|it| it.doubtful = true);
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
                    "the folio from {origin} is used before {} has taken a reference to it",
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

    /// Handles a put through a pointer of unknown origin, which may alias another such pointer that
    /// holds a reference. If it may, stops tracking both and returns true.
    fn put_alias(&mut self, state: &mut State, sym: Sym) -> bool {
        let is_vague = |it: &super::state::Symbol| {
            it.folio
                .is_some_and(|it| it.source == Source::Lent && it.held > 0 && !it.has_escaped())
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

    /// Drops a reference that the function is not known to hold.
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
                "a reference that this function did not take itself is put twice".into(),
            ),
            Source::Element => (
                true,
                "the reference that a batch held to this folio is put twice".into(),
            ),
            _ if folio.taken.is_none() => (
                false,
                format!("the folio from {origin} is put, but no reference to it was taken"),
            ),
            _ => (
                !folio.has_escaped(),
                format!("the reference from {origin} is put twice"),
            ),
        };
        self.fail(state, sym, Kind::ExtraPut, sure, message, what);
        if folio.source == Source::Lent {
            Self::edit(state, sym).lose();
        }
    }

    /// Drops `count` references, or pins if `pin` is true.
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
        // Each page of a split allocation has its own refcount.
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
                    "the folio is unpinned, but this function holds a plain reference and no pin",
                ),
                false => (
                    Kind::Leak,
                    "a pin is dropped with a plain put, but it needs an unpin",
                ),
            };
            return self.fail(
                state,
                sym,
                kind,
                true,
                message.into(),
                "this call does not match the call that took the reference",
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

    /// Notes that the folio was stored where the analysis cannot follow it. `owns` is true if that
    /// place, such as a list, is known to take over a reference.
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
            // Whoever takes the folio off the list puts that reference, which may be this function.
            (folio.spare, folio.maybe_spare) = (folio.spare || owns, folio.maybe_spare || owns);
        } else if !folio.backed || is_short {
            folio.handed |= owns || is_short;
            folio.stored = true;
            if let (Some(array), false) = (holder, folio.holds()) {
                Self::edit(state, array).doubtful = true;
            }
        }
    }

    /// Notes that the refcount has become zero, by a freeze or by the last put.
    pub(super) fn freeze(&mut self, state: &mut State, value: Value) {
        if let Some(sym) = self.counted(state, value) {
            let folio = Self::edit(state, sym);
            (folio.frozen, folio.released) = (self.site(), None);
        }
    }

    /// Notes that `count` is stored in the refcount.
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

    /// Checks a call that frees the folio, and so expects a refcount of zero.
    pub(super) fn free(&mut self, state: &mut State, value: Value) {
        let Some(sym) = self.track(state, value) else {
            return;
        };
        // A function that has read the refcount may know that it is zero.
        let has_looked = state.symbols[sym].uses & uses::COUNTED != 0;
        let folio = Self::edit(state, sym);
        if let Some(frozen) = folio.frozen.take() {
            self.found.balanced.insert((Some(frozen), self.at));
            (folio.held, folio.released) = (folio.held.min(0), self.site());
        } else if folio.holds() {
            let message = format!(
                "{} expects a refcount of zero, but the folio still has the reference from {}",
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
}
