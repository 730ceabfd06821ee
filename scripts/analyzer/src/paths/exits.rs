// SPDX-License-Identifier: GPL-2.0

//! Finds the faults that show when a function returns, on one path or by comparing two paths.

use super::{
    facts::Facts,
    finding::{called, Contrast, Fault, Finding, Kind},
    folio::{Fill, Folio, Source},
    report::TAKEN,
    search::{Found, Search},
    state::{Input, Link, State, Sym, Value},
};
use crate::ir::Function;
use std::collections::BTreeSet;

/// The balance of references that stands for a frozen count.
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
            "the folio from {origin} is not rechecked after {}, though it may have been freed and \
             reused before that get",
            called(function, Some(get?))
        ),
        before: vec![
            (folio.found, "the folio is looked up without a reference"),
            (get, "the speculative get succeeds"),
        ],
        at,
        what: "the folio is passed on without a recheck",
        trail: state.trail.clone(),
        dropped: None,
        contrast: None,
    })
}

impl Search<'_> {
    /// Reports a missing recheck of the folio at `sym`, which is about to be passed on.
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

    /// Returns whether this path took a reference to an input in order to store the input.
    fn has_stored(&self, input: Input) -> bool {
        let folio = self
            .input(input)
            .and_then(|it| self.state.symbols[it].folio);
        folio.is_some_and(|it| it.holds() && (it.backed || it.stored || it.handed))
    }

    /// Returns the most direct link by which the caller can reach `sym`, through the result or
    /// through a parameter. Returns `None` if the caller cannot reach it.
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

    /// Returns the net number of references to an input that this path has gained, if known.
    fn balance(&self, input: Input) -> Option<i8> {
        let (folio, sym) = (self.folio(input), self.input(input));
        let may_be_a_folio =
            sym.is_none_or(|it| self.state.symbols[it].facts.overlaps(&Facts::pointer()));
        let is_clear =
            !folio.has_escaped() && !folio.spare && !folio.freed && folio.fill == Fill::Unknown;
        // If a path never read a member, that member may hold no folio on this path.
        let is_there = may_be_a_folio && (input.offset.is_none() || sym.is_some());
        (is_there && is_clear).then_some(if folio.frozen.is_some() {
            FROZEN
        } else {
            folio.held + i8::from(folio.counted.is_some())
        })
    }

    /// Returns whether the two exits may look the same to a caller.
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
                (folio.frozen, "the refcount becomes zero"),
                "this path exits with the folio still frozen",
            ),
            Kind::ExtraPut => (
                (folio.released, "the reference is put"),
                "this path exits without the caller's reference",
            ),
            Kind::UseAfterPut => (
                (folio.released, "the reference is put"),
                "the folio is returned",
            ),
            _ => (
                (folio.taken, TAKEN),
                "this path exits with the reference still held",
            ),
        };
        let (sure, trail) = (
            sure && !folio.doubtful && !folio.assumed_borrowed,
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

    /// Returns the leak of a reference that a page table or a cache gave up. The fault is not sure,
    /// because the function may leave that reference for its caller to put.
    fn unmapped(&self, function: &Function, folio: &Folio) -> Fault {
        let message = format!(
            "{} removes the folio from a page table or a cache, but the reference that was held \
             there is not put on this path",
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

    /// Checks a folio that the function found or allocated itself, and that is not an input.
    fn check(&self, function: &Function, found: &Found, sym: Sym) -> Option<Fault> {
        let symbol = &self.state.symbols[sym];
        let mut folio = symbol.folio?;
        folio.settle();
        let origin = called(function, folio.taken);
        let is_balanced = |site| found.balanced.iter().any(|it| it.0 == site);
        // No caller looks for references in an array after a call has failed.
        let is_abandoned = folio.fill == Fill::Full && self.facts().highest() < 0;
        if let Some(link) = self.gives(sym).filter(|_| !is_abandoned) {
            let is_result =
                link == Link::Same && self.state.root(self.result).is_some_and(|it| it.0 == sym);
            if is_result
                && folio.source.is_owned()
                && folio.released.is_some()
                && !folio.holds()
                && !folio.has_escaped()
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
                "{} leaves the refcount at zero, but this path neither unfreezes nor frees the \
                 folio",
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
        // An array that is not on the stack outlives a function that succeeds, so it is no leak.
        let outlives = folio.fill == Fill::Full && !symbol.is_local && self.facts().highest() >= 0;
        // A function that succeeds may leave a reference on purpose, on a folio that its caller can
        // find.
        let may_be_meant =
            self.facts().highest() > 0 || (folio.counted.is_some() && self.facts().highest() == 0);
        // The same goes for a function that returns a pointer into the folio, or that leaves the
        // folio locked in a cache for I/O.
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

/// Returns the fault on `exit`, if `exit` and `other` treat the caller's folio `input` differently.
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
    // A computed number of references is meant for a cache or a page table, unless the function
    // fails.
    let undoes = other.folio(input).taken.is_some()
        && !other.has_stored(input)
        && (fails || folio.counted.is_none());
    let not_put = || {
        let origin = called(function, folio.taken);
        format!("the reference to {name} from {origin} is not put on this path")
    };
    // Only a result that means success or failure can tell a caller that it now has a reference.
    let is_unannounced = exit.facts().lowest() >= 0
        && other.facts().lowest() >= 0
        && !function.prototype.starts_with("i1 ")
        && !function.prototype.starts_with("ptr")
        && ours != FROZEN
        && exit.facts().constant() != Some(1);
    let (kind, sure, message) = match (ours, theirs) {
        _ if ours == theirs || theirs == FROZEN => return None,
        _ if folio.counted.is_some() && !fails && other.has_stored(input) => return None,
        (FROZEN, _) if alike || fails => (
            Kind::LeftFrozen,
            found.balanced.iter().any(|it| it.0 == folio.frozen),
            format!("{name} stays frozen on this path, but not on another path"),
        ),
        (1.., 0) if alike || (fails && undoes) => (Kind::Leak, undoes, not_put()),
        (1.., 0) if undoes && is_unannounced => (Kind::Leak, false, not_put()),
        _ if !alike || ours == FROZEN => return None,
        _ if ours > theirs => (
            Kind::Leak,
            false,
            format!("{name} is not put on this path, but is put on another with the same result"),
        ),
        (..=-1, _) => (
            Kind::ExtraPut,
            false,
            format!("{name} is put on this path, but not on another with the same result"),
        ),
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

/// The balance of references of each input at each return, with the result of that return.
pub(super) type Balances = Vec<Contrast>;

/// What a function's returns show, apart from its faults.
pub(super) struct Ends {
    /// The final states, from which the function's summary is made.
    pub(super) states: Vec<State>,
    pub(super) balances: Balances,
    /// The paths on which a callback does not put its caller's reference. Each is a leak if the
    /// callers expect that put.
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
            // An indirect caller cannot know about a reference that only this callback takes.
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
                "{} is not put on this path, but this function is a callback and its callers \
                 expect that put",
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
                .to_finding(function, &[]),
            );
        }
    }
    for fault in faults {
        let exit = fault.dropped.or_else(|| fault.last_exit_jump(function));
        found.add(fault, exit);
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
                // A path that skips the store but keeps the reference is seldom feasible.
                match exits.iter().any(stores) {
                    true => folio.backed = true,
                    false => folio.doubtful = true,
                }
            }
            // If a new folio is both returned and put on a list, either may own the reference.
            if let (Some(folio), None, Some(Link::Same)) =
                (&mut symbol.folio, symbol.input, exit.gives(sym))
            {
                folio.settle();
                if folio.held > 0 && (folio.stored || folio.handed) {
                    (folio.stored, folio.handed, folio.doubtful) = (false, false, true);
                }
            }
            // A caller that gets only the address of the data frees the folio by that address.
            if let (Some(folio), None, Some(Link::Derived)) =
                (&mut symbol.folio, symbol.input, exit.gives(sym))
            {
                folio.stored |= folio.holds();
            }
        }
        // By convention a non-negative `int` is 0 for success, so a positive result is doubtful.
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
