// SPDX-License-Identifier: GPL-2.0

//! Records the faults that the search meets in the middle of a path.

use super::{
    finding::{called, Fault, Kind},
    folio::{Folio, Site, Source},
    search::Search,
    state::{State, Sym},
};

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
            "the folio is obtained without taking a reference",
        )
    } else {
        (folio.taken, TAKEN)
    };
    vec![first, (folio.released, ended)]
}

impl Search<'_> {
    pub(super) fn report(&mut self, fault: Fault) {
        let dropped = fault.dropped;
        self.found.add(fault, dropped);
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

    /// Reports a fault of the folio at `sym`. If it is sure, this path stops tracking the folio.
    pub(super) fn fail(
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
        // After an unsure fault the counting continues, because the function's summary needs it.
        match state.symbols[sym].folio.as_mut() {
            Some(folio) if !sure => folio.doubtful = true,
            Some(folio) => folio.lose(),
            None => {}
        }
    }

    pub(super) fn here(&self) -> String {
        called(self.function, self.site())
    }
}
