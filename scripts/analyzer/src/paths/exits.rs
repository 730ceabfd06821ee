// SPDX-License-Identifier: GPL-2.0

//! The faults that show when a function returns: on one path, or between two.

use super::{
    facts::Facts,
    finding::{called, Contrast, Fault, Finding, Kind},
    folio::{Fill, Folio, Source},
    references::TAKEN,
    search::{Found, Search},
    state::{Input, Link, State, Sym, Value},
};
use crate::ir::Function;
use std::collections::BTreeSet;

/// Stands for a frozen count where a balance of references is compared.
const FROZEN: i8 = i8::MAX;

fn unchecked(function: &Function, state: &State, folio: &Folio, at: usize) -> Option<Fault> {
    let get = folio
        .unchecked
        .filter(|_| folio.source.is_unheld() && !folio.lost);
    let origin = if folio.source == Source::Pfn {
        "a PFN".into()
    } else {
        called(function, folio.found)
    };
    Some(Fault {
        kind: Kind::MissingRecheck,
        sure: folio.source == Source::Xarray && !folio.doubtful,
        message: format!(
            "the folio from {origin} is trusted after {}, though it may have been freed and reused",
            called(function, Some(get?))
        ),
        before: vec![
            (folio.found, "the folio is found, with no reference"),
            (get, "the speculative get succeeds"),
        ],
        at,
        what: "the folio is passed on without another look",
        trail: state.trail.clone(),
        dropped: None,
        contrast: None,
    })
}

impl Search<'_> {
    /// The folio at `sym` is being passed on, so it must have been checked by now.
    pub(super) fn check_handed_on(&mut self, state: &State, sym: Sym) {
        let folio = state.symbols[sym].folio.unwrap_or_default();
        unchecked(self.function, state, &folio, self.at)
            .into_iter()
            .for_each(|it| self.report(it));
    }
}

struct Exit<'a> {
    state: &'a State,
    at: usize,
    result: Value,
}

impl Exit<'_> {
    fn facts(&self) -> Facts {
        self.state.facts(self.result)
    }

    fn input(&self, input: Input) -> Option<Sym> {
        self.state
            .symbols
            .iter()
            .position(|it| it.input == Some(input))
    }

    fn folio(&self, input: Input) -> Folio {
        let mut folio = self
            .input(input)
            .and_then(|it| self.state.symbols[it].folio)
            .unwrap_or_default();
        folio.settle();
        folio
    }

    /// Whether this path took a reference to an input in order to store it.
    fn has_stored(&self, input: Input) -> bool {
        let folio = self
            .input(input)
            .and_then(|it| self.state.symbols[it].folio);
        folio.is_some_and(|it| it.holds() && (it.backed || it.stored || it.handed))
    }

    /// How the caller gets at the symbol: by the result or through a parameter, and how directly.
    fn gives(&self, sym: Sym) -> Option<Link> {
        let cells = self
            .state
            .cells
            .iter()
            .filter(|it| it.written && self.state.symbols[it.base].input.is_some());
        let roots = cells
            .map(|it| it.value)
            .chain([self.result])
            .filter_map(|it| self.state.root(it));
        roots.filter(|it| it.0 == sym).map(|it| it.1).min()
    }

    /// The references to an input that this path has gained, if that is known.
    fn balance(&self, input: Input) -> Option<i8> {
        let (folio, sym) = (self.folio(input), self.input(input));
        let may_be_a_folio =
            sym.is_none_or(|it| self.state.symbols[it].facts.overlaps(&Facts::pointer()));
        let is_clear =
            !folio.is_out_of_sight() && !folio.spare && !folio.freed && folio.fill == Fill::Unknown;
        // A path that has not looked at a member may be one on which there is nothing there.
        let is_there = may_be_a_folio && (input.offset.is_none() || sym.is_some());
        (is_there && is_clear).then_some(if folio.frozen.is_some() {
            FROZEN
        } else {
            folio.held + i8::from(folio.counted.is_some())
        })
    }

    /// Whether a caller could fail to tell the two apart.
    fn resembles(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.state, other.state);
        let returned = |it: &Self| {
            it.state
                .root(it.result)
                .map(|root| it.state.symbols[root.0].input)
        };
        let inputs = ours
            .symbols
            .iter()
            .filter_map(|it| Some((it, &theirs.symbols[other.input(it.input?)?])));
        let written = |it: &Self| -> Vec<_> {
            let cells = it.state.cells.iter().filter(|cell| cell.written);
            cells
                .filter_map(|cell| {
                    Some((
                        (it.state.symbols[cell.base].input?, cell.offset),
                        it.state.facts(cell.value),
                    ))
                })
                .collect()
        };
        let (a, b) = (written(self), written(other));
        let agrees = |(place, facts): &(_, Facts), others: &[(_, Facts)]| {
            others
                .iter()
                .any(|it| it.0 == *place && it.1.overlaps(facts))
        };
        self.facts().overlaps(&other.facts())
            && returned(self).flatten() == returned(other).flatten()
            && inputs.into_iter().all(|(a, b)| a.facts.overlaps(&b.facts))
            && a.iter().all(|it| agrees(it, &b))
            && b.iter().all(|it| agrees(it, &a))
    }

    fn fault(&self, kind: Kind, sure: bool, folio: &Folio, message: String) -> Fault {
        let (before, what) = match kind {
            Kind::LeftFrozen => (
                (folio.frozen, "the count becomes zero"),
                "the path leaves with the folio frozen",
            ),
            Kind::ExtraPut => (
                (folio.released, "the reference is put"),
                "the path leaves without the reference",
            ),
            Kind::UseAfterPut => (
                (folio.released, "the reference is put"),
                "the folio is returned",
            ),
            _ => (
                (folio.taken, TAKEN),
                "the path leaves, and the reference is still held",
            ),
        };
        let (sure, trail) = (
            sure && !folio.doubtful && !folio.lent_blindly,
            self.state.trail.clone(),
        );
        Fault {
            kind,
            sure,
            message,
            before: vec![before],
            at: self.at,
            what,
            trail,
            dropped: folio.dropped,
            contrast: None,
        }
    }

    /// The reference that a page table or a cache held may be left for a caller to put.
    fn unmapped(&self, function: &Function, folio: &Folio) -> Fault {
        let message = format!(
            "the reference that {} frees from its mapping is not put on this path",
            called(function, folio.unmapped)
        );
        self.fault(
            Kind::Leak,
            false,
            &Folio {
                taken: folio.unmapped,
                ..*folio
            },
            message,
        )
    }

    /// Of a folio that is not the caller's.
    fn check(&self, function: &Function, found: &Found, sym: Sym) -> Option<Fault> {
        let symbol = &self.state.symbols[sym];
        let mut folio = symbol.folio?;
        folio.settle();
        let origin = called(function, folio.taken);
        let is_balanced = |site| found.balanced.iter().any(|it| it.0 == site);
        // Nobody will look for references in an array that a failed call leaves behind.
        let is_abandoned = folio.fill == Fill::Full && self.facts().highest() < 0;
        if let Some(link) = self.gives(sym).filter(|_| !is_abandoned) {
            let is_result =
                link == Link::Same && self.state.root(self.result).is_some_and(|it| it.0 == sym);
            if is_result
                && folio.source.is_owned()
                && folio.released.is_some()
                && !folio.holds()
                && !folio.is_out_of_sight()
                && folio.locked != Some(true)
            {
                let message =
                    format!("the folio from {origin} is returned after its reference is put");
                return Some(self.fault(Kind::UseAfterPut, !folio.shared, &folio, message));
            }
            return unchecked(function, self.state, &folio, self.at);
        }
        if !folio.is_pending()
            || (folio.source == Source::Assumed && !Facts::pointer().includes(&symbol.facts))
        {
            return unchecked(function, self.state, &folio, self.at).filter(|_| folio.holds());
        }
        if folio.frozen.is_none() && !folio.holds() {
            return Some(self.unmapped(function, &folio));
        }
        if folio.frozen.is_some() {
            let message = format!(
                "the folio whose count {} made zero is neither unfrozen nor freed",
                called(function, folio.frozen)
            );
            return Some(self.fault(
                Kind::LeftFrozen,
                is_balanced(folio.frozen) && folio.held >= 0,
                &folio,
                message,
            ));
        }
        let (what, verb) = match (folio.fill, folio.pinned) {
            (Fill::Full, true) => ("pins", "are not released"),
            (Fill::Full, false) => ("references", "are not put"),
            (_, true) => ("pin", "is not released"),
            (_, false) => ("reference", "is not put"),
        };
        // An array that is not on the stack outlives a function that succeeds.
        let outlives = folio.fill == Fill::Full && !symbol.is_local && self.facts().highest() >= 0;
        // A function that succeeds may mean to leave a reference on a folio that its caller can find.
        let may_be_meant =
            self.facts().highest() > 0 || (folio.counted.is_some() && self.facts().highest() == 0);
        // So may one that returns some part of the folio, or leaves it locked in a cache for I/O.
        let returns_pointer =
            function.prototype.starts_with("ptr") && !function.signature.result.is_page();
        let is_left_for_io =
            folio.source == Source::Allocated && folio.shared && folio.locked == Some(true);
        let is_passed_on =
            (returns_pointer && may_be_meant) || (is_left_for_io && self.facts().highest() >= 0);
        let sure = (matches!(
            folio.source,
            Source::Allocated | Source::Given | Source::Xarray
        ) && !is_passed_on)
            || symbol.is_local
            || (is_balanced(folio.taken) && !may_be_meant && !is_passed_on);
        (!outlives).then(|| {
            self.fault(
                Kind::Leak,
                sure,
                &folio,
                format!("the {what} from {origin} {verb} on this path"),
            )
        })
    }
}

fn name(function: &Function, input: Input) -> String {
    let param = &function.params[input.param];
    if input.offset.is_some() {
        format!("the folio in '{param}'")
    } else {
        format!("'{param}'")
    }
}

/// Of a folio that is the caller's, on `exit`, where `other` treats it differently.
fn contrast(
    function: &Function,
    found: &Found,
    input: Input,
    exit: &Exit<'_>,
    other: &Exit<'_>,
) -> Option<Fault> {
    let (ours, theirs) = (exit.balance(input)?, other.balance(input)?);
    let (folio, name) = (exit.folio(input), name(function, input));
    let (alike, fails) = (exit.resembles(other), exit.facts().highest() < 0);
    // A computed number of references is for a cache or a page table, unless the function fails.
    let undoes = other.folio(input).taken.is_some()
        && !other.has_stored(input)
        && (fails || folio.counted.is_none());
    let (kind, sure, message) = match (ours, theirs) {
        _ if ours == theirs || theirs == FROZEN => return None,
_ if folio.counted.is_some() && !fails && other.has_stored(input) => return None,
        (FROZEN, _) if alike || fails => (Kind::LeftFrozen, found.balanced.iter().any(|it| it.0 == folio.frozen), format!("{name} stays frozen on this path, and not on another that fails or returns the same")),
        (1.., 0) if alike || (fails && undoes) => (Kind::Leak, undoes, format!("the reference to {name} from {} is not put on this path", called(function, folio.taken))),
        // Only a result of success or failure can tell a caller that it now has a reference.
(1.., 0) if undoes && exit.facts().lowest() >= 0 && other.facts().lowest() >= 0 && !function.prototype.starts_with("i1 ") && !function.prototype.starts_with("ptr") && ours != FROZEN && exit.facts().constant() != Some(1) => (Kind::Leak, false, format!("the reference to {name} from {} is not put on this path", called(function, folio.taken))),
_ if !alike || ours == FROZEN => return None,
        _ if ours > theirs => {

            (Kind::Leak, false, format!("{name} is not put on this path, though it is on another that returns the same"))
        }
        (..=-1, _) => (Kind::ExtraPut, false, format!("{name} is put on this path, and not on another that returns the same")),
        _ => return None,
    };
    let contrast = Some(Contrast {
        input,
        balance: ours,
        result: exit.facts(),
    });
    Some(Fault {
        contrast,
        ..exit.fault(kind, sure && !other.folio(input).doubtful, &folio, message)
    })
}

/// For each input, the balances that it has at the returns, each with the result there.
pub(super) type Balances = Vec<Contrast>;

/// What the returns of a function show, beside its faults.
pub(super) struct Ends {
    /// The last states, for its summary.
    pub(super) states: Vec<State>,
    pub(super) balances: Balances,
    /// The paths on which a callback leaves its caller's reference alone. Each is a leak if the
    /// callers expect it to be put.
    pub(super) kept: Vec<Finding>,
}

/// Adds the faults at the function's returns to `found`.
pub(super) fn check(function: &Function, found: &mut Found) -> Ends {
    let ends = std::mem::take(&mut found.exits);
    let result = |state: &State| state.get(function.params.len()).unwrap_or(Value::Int(0));
    let exits: Vec<_> = ends
        .iter()
        .map(|(state, at)| Exit {
            state,
            at: *at,
            result: result(state),
        })
        .collect();
    let symbols = exits.iter().flat_map(|it| &it.state.symbols);
    let changes = |it: &Folio| it.held != 0 || it.counted.is_some() || it.frozen.is_some();
    let inputs: BTreeSet<_> = symbols
        .filter(|it| it.folio.as_ref().is_some_and(changes))
        .filter_map(|it| it.input)
        .collect();
    let (mut faults, mut unclear, mut balances) = (Vec::new(), BTreeSet::new(), Vec::new());
    for exit in &exits {
        let own =
            (0..exit.state.symbols.len()).filter(|&it| exit.state.symbols[it].input.is_none());
        faults.extend(own.filter_map(|it| exit.check(function, found, it)));
        let lent = exit
            .state
            .symbols
            .iter()
            .filter(|it| it.input.is_some() && function.is_callback)
            .filter_map(|it| it.folio);
        faults.extend(
            lent.filter(|it| it.is_pending() && it.unmapped.is_some())
                .map(|it| exit.unmapped(function, &it)),
        );
        let pages = exit
            .state
            .symbols
            .iter()
            .filter(|it| it.is_page)
            .filter_map(|it| it.input);
        balances.extend(pages.filter_map(|input| {
            Some(Contrast {
                input,
                balance: exit.balance(input)?,
                result: exit.facts(),
            })
        }));
        for &input in &inputs {
            let mut contrasts: Vec<_> = exits
                .iter()
                .filter_map(|other| contrast(function, found, input, exit, other))
                .collect();
            contrasts.sort_by_key(|it| !it.sure);
            contrasts.truncate(1);
            // Nobody who calls through a pointer can know of a reference that only this callee takes.
            let folio = exit.folio(input);
            if contrasts.is_empty()
                && function.is_callback
                && folio.is_pending()
                && folio.held > 0
                && exit.input(input).is_some_and(|it| exit.gives(it).is_none())
            {
                let message = format!(
                    "the reference to {} from {} is not put on this path",
                    name(function, input),
                    called(function, folio.taken)
                );
                faults.push(exit.fault(Kind::Leak, false, &folio, message));
            }
            unclear.extend(contrasts.first().map(|_| input));
            faults.append(&mut contrasts);
        }
    }
    let mut kept = Vec::new();
    for (exit, param) in exits
        .iter()
        .flat_map(|it| (0..function.params.len()).map(move |param| (it, param)))
    {
        let input = Input {
            param,
            offset: None,
        };
        let is_page = function.is_callback && function.signature.params[param].is_page();
        if is_page && exit.balance(input) == Some(0) {
            let message = format!(
                "{} is not put on this path, and the callers through a pointer count on that put",
                name(function, input)
            );
            let contrast = Some(Contrast {
                input,
                balance: 0,
                result: exit.facts(),
            });
            kept.push(
                Fault {
                    contrast,
                    ..exit.fault(Kind::Leak, false, &Folio::default(), message)
                }
                .tell(function, &[]),
            );
        }
    }
    for fault in faults {
        let way = fault.dropped.or_else(|| fault.last_way(function));
        let key = (
            fault.kind,
            fault.before.iter().find_map(|it| it.0),
            way,
            fault.at,
        );
        if found
            .faults
            .get(&key)
            .is_none_or(|it| fault.sure && !it.sure)
        {
            found.faults.insert(key, fault);
        }
    }

    let mut states = Vec::new();
    for exit in &exits {
        let mut state = exit.state.clone();
        for (sym, symbol) in state.symbols.iter_mut().enumerate() {
            let is_counted = symbol.folio.is_some_and(|it| it.counted.is_some());
            if symbol.input.is_some_and(|it| {
                unclear.contains(&it)
                    || (is_counted && exits.iter().any(|other| other.has_stored(it)))
            }) {
                let input = symbol
                    .input
                    .filter(|_| symbol.folio.is_some_and(|it| it.holds()));
                let stores = |other: &Exit<'_>| {
                    input.is_some_and(|it| other.has_stored(it))
                        && exit.facts().overlaps(&other.facts())
                };
                let folio = symbol.folio.get_or_insert_default();
                // A path that skips the store and keeps the reference is seldom a possible one.
                match exits.iter().any(stores) {
                    true => folio.backed = true,
                    false => folio.doubtful = true,
                }
            }
            // A list that a new folio is on may or may not hold the reference that is returned.
            if let (Some(folio), None, Some(Link::Same)) =
                (&mut symbol.folio, symbol.input, exit.gives(sym))
            {
                folio.settle();
                if folio.held > 0 && (folio.stored || folio.handed) {
                    (folio.stored, folio.handed, folio.doubtful) = (false, false, true);
                }
            }
            // Whoever gets only the address of the data frees it by that address.
            if let (Some(folio), None, Some(Link::Derived)) =
                (&mut symbol.folio, symbol.input, exit.gives(sym))
            {
                folio.stored |= folio.holds();
            }
        }
        // An `int` that is not negative is 0 by convention, unless the caller shows otherwise.
        let is_open = exit.facts().lowest() == 0 && exit.facts().highest() == i64::MAX;
        if is_open
            && state
                .symbols
                .iter()
                .any(|it| it.folio.is_some_and(|it| it.holds()))
        {
            let mut positive = state.clone();
            positive.folios().for_each(|it| it.doubtful = true);
            states.extend(
                positive
                    .assume(exit.result, &Facts::truth(true))
                    .then_some(positive),
            );
            states.extend(
                state
                    .assume(exit.result, &Facts::exactly(0))
                    .then_some(state),
            );
        } else {
            states.push(state);
        }
    }
    Ends {
        states,
        balances,
        kept,
    }
}
