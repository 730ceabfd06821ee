// SPDX-License-Identifier: GPL-2.0

//! The rules for a `folio_batch` or an array that holds references.

use super::{
    facts::Facts,
    finding::{called, Kind},
    folio::{Fill, Folio, Source},
    references::Count,
    search::Search,
    state::{Link, State, Sym, Symbol, Value},
};

impl Search<'_> {
    /// Returns the batch or the array of references that contains `address`.
    pub(super) fn array_at(state: &State, address: Value) -> Option<Sym> {
        let (root, link) = state.root(address)?;
        let folio = state.symbols[root]
            .folio
            .filter(|_| link != Link::Derived && !state.symbols[root].is_page)?;
        (folio.fill != Fill::Unknown).then_some(root)
    }

    /// Returns the number of folios in a batch, which is the batch's first member.
    pub(super) fn batch_count(&mut self, state: &mut State, batch: Value) -> Value {
        match state
            .folio(batch)
            .filter(|_| matches!(batch, Value::At(_, 0)))
            .map(|it| it.fill)
        {
            Some(Fill::Full) => state.unknown(Facts::between(1, i64::MAX)),
            Some(Fill::Empty) => Value::Int(0),
            _ => state.unknown(Facts::between(0, i64::MAX)),
        }
    }

    /// Notes that a batch or an array now holds references to folios that resemble `like`.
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

    pub(super) fn batch_add(&mut self, state: &mut State, batch: Value, value: Value) {
        let folio = state
            .folio(value)
            .copied()
            .filter(|it| it.held > 0 && it.frozen.is_none());
        let is_own = |it: &Symbol| it.is_local || it.input.is_some_and(|it| it.offset.is_none());
        let is_whole = matches!(batch, Value::At(sym, 0) if is_own(&state.symbols[sym]));
        match (folio, state.root(value)) {
            (Some(folio), Some((sym, _))) if is_whole => {
                self.check_handed_on(state, sym);
                self.found.balanced.insert((folio.taken, self.at));
                let moved = Self::edit(state, sym);
                (moved.held, moved.shared, moved.unchecked, moved.speculative) =
                    (moved.held - 1, true, None, false);
                if moved.source != Source::Lent && !moved.holds() {
                    (moved.source, moved.found) = (Source::Element, self.site());
                    state.symbols[sym].holder = batch.symbol();
                }
                self.fill(state, batch, folio);
            }
            _ => {
                // Unlike a list, a batch puts its references itself.
                let spare = state.folio(value).is_some_and(|it| it.spare);
                self.keep(state, value, true);
                state
                    .root(value)
                    .and_then(|it| state.symbols[it.0].folio.as_mut())
                    .into_iter()
                    .for_each(|it| (it.spare, it.maybe_spare) = (spare, it.maybe_spare && spare));
                let array = batch
                    .symbol()
                    .and_then(|it| state.symbols[it].folio.as_mut());
                array
                    .filter(|it| it.fill == Fill::Empty)
                    .into_iter()
                    .for_each(|it| it.fill = Fill::Unknown);
                if is_whole {
                    self.track(state, batch);
                }
            }
        }
    }

    /// Empties a batch or an array. `put` says whether its references are put.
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
        if old.fill == Fill::Full && !put && !old.has_escaped() {
            let message =
                format!("the batch from {origin} is emptied, but its references are not put");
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
                "the batch from {origin} is put, but one of its folios was already put separately"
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

    pub(super) fn put_all(&mut self, state: &mut State, array: Value, pin: bool) {
        // An array of one page is often just the address of a variable.
        match state
            .cell(array)
            .filter(|&it| state.folio(it).is_some_and(|it| it.source.is_owned()))
        {
            Some(page) => self.put(state, page, Count::Exactly(1), pin),
            None => self.empty(state, array, true),
        }
    }
}
