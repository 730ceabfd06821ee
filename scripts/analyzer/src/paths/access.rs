// SPDX-License-Identifier: GPL-2.0

//! The rules for using a folio: a reference or a lock must keep it from being freed.

use super::{
    facts::Facts,
    finding::{called, Kind},
    folio::{Fill, Folio, Guard, Source},
    search::Search,
    state::{uses, Link, State, Sym, Value},
};
use crate::ir::Type;

/// What a use of a folio relies on, from the weakest assumption to the strongest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Use {
    /// The `struct page` exists.
    Page,
    /// The page is still the head of a folio.
    Folio,
    /// Nobody frees the folio during the use.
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

impl Search<'_> {
    /// Returns the state of a folio that has just been looked up without a reference.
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

    /// Notes that `sym` comes from `pfn_to_page()`. Most PFNs come from a locked page table, so the
    /// folio is tracked only under RCU, or if the function makes a speculative get.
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

    /// Checks a read or a write of the folio or of its data.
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
        // A value that is computed from a pointer need not point into the same object.
        if link != Link::Derived || symbol.is_page {
            symbol.uses |= uses::USED;
        }
        if folio.has_escaped()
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
            // The caller may have locked a folio that it passes in, which keeps it in its cache.
            let sure = folio.source != Source::Lent;
            let message = match folio.source {
                Source::Lent => "a folio is used after this function has put its reference".into(),
                Source::Element => {
                    "a folio from a batch is used after the batch's references are put".into()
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
                "after the spinlock that protected it is released"
            } else {
                "while only RCU protects it"
            };
            let origin = if folio.source == Source::Pfn {
                "a PFN".into()
            } else {
                origin
            };
            let message = format!("the folio from {origin} is used without a reference {guard}");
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
}
