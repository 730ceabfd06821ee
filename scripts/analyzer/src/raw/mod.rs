// SPDX-License-Identifier: GPL-2.0

//! Audits the code that stores a refcount, or changes it without testing the result.
//!
//! In mainline, a dead page has 0 in `_refcount`. Callers therefore kill a page by storing 0,
//! revive it with an increment, and may drop the last reference with a plain decrement. None of
//! that works once a patch gives dead pages another value. The patch can name its helpers freely,
//! so the audit runs them to see what they do.

pub(crate) mod calls;
mod holding;
mod judge;
mod machine;
mod protocol;

use crate::{
    ir::{self, Name},
    library::{Library, Units},
};
use calls::Call;
use judge::{Judge, Ruling, Status};
use machine::Machine;
use protocol::{Helper, Operation, Protocol, SOME};
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

/// How many files deep the audit searches for the functions and variables that the helpers use.
const DEEPEST_FILE: usize = 3;

#[derive(Deserialize)]
pub(crate) struct Request {
    /// The units with the tree's put, get and freeze. To judge calls, the helpers are needed too.
    units: Vec<PathBuf>,
    calls: Vec<Call>,
    /// The calls that the baseline has in the files that the patch changes.
    replaced: Vec<Call>,
    /// The files that were read under a config in which dead pages have another value.
    doubtful: BTreeSet<Name>,
}

#[derive(Serialize)]
struct Site {
    file: Name,
    line: u32,
    function: Name,
    call: Name,
    operation: Operation,
    compiled: bool,
    #[serde(flatten)]
    ruling: Ruling,
}

#[derive(Serialize)]
pub(crate) struct Response {
    /// The raw values of a dead page, one for each protocol that the tree can boot with.
    dead: BTreeSet<u32>,
    offset: i64,
    helpers: BTreeMap<Name, Helper>,
    /// A hash of what the helpers do. It changes whenever the ruling on a site may change.
    behaviour: u64,
    sites: Vec<Site>,
}

/// Returns whether the patch replaces an increment with a store in the function that makes `call`.
fn replaces_increment(request: &Request, call: &Call) -> bool {
    let count = |calls: &[Call], operation| {
        let same = calls
            .iter()
            .filter(|it| it.file == call.file && it.function == call.function);
        same.filter(|it| it.operation == operation).count()
    };
    let (old, new) = (&request.replaced, &request.calls);
    count(new, Operation::Increment) < count(old, Operation::Increment)
        && count(new, Operation::Store) > count(old, Operation::Store)
}

fn sites(machine: &Machine<'_>, protocols: &[Protocol], request: &Request) -> Vec<Site> {
    let parts = protocol::parts(machine.library);
    let mut sites = BTreeMap::<_, Site>::new();
    for call in &request.calls {
        if parts.contains(&(call.file.clone(), call.function.clone())) {
            continue;
        }
        let replaces_increment = replaces_increment(request, call);
        let moved = protocols.iter().filter(|it| it.dead != 0);
        let rulings = moved.map(|protocol| {
            Judge {
                machine,
                protocol,
                call,
                replaces_increment,
            }
            .rule()
        });
        let ruling = match rulings.max_by_key(|it| it.status) {
            Some(it) if it.status == Status::Broken && request.doubtful.contains(&call.file) => {
                judge::unsettled(
                    "the call looks broken, but it is compiled only in a config with a different \
                     dead value",
                )
            }
            Some(it) => it,
            None => judge::settled("the dead value is 0, as in mainline"),
        };
        // One call has several entries if its arguments can have several values.
        let key = (call.file.clone(), call.line, call.callee.clone());
        if sites
            .get(&key)
            .is_none_or(|it| it.ruling.status < ruling.status)
        {
            let site = Site {
                file: call.file.clone(),
                line: call.line,
                function: call.function.clone(),
                call: call.callee.clone(),
                operation: call.operation,
                compiled: call.is_compiled,
                ruling,
            };
            sites.insert(key, site);
        }
    }
    sites.into_values().collect()
}

fn respond(machine: &mut Machine<'_>, request: &Request) -> Option<Response> {
    machine.offset = protocol::offset(machine)?;
    // That run started with an unknown `_refcount`, so no missing definition was the cause.
    machine.wanted.take();
    let machine = &*machine;
    let mut protocols: Vec<_> = protocol::protocols(machine)?.into_iter().collect();
    // A value on which a get succeeds is not a dead value. The explorer reports that bug.
    protocols.retain(|it| it.dead == 0 || it.is_gettable(machine, it.dead) != Some(true));
    let (mut helpers, mut words) = (BTreeMap::new(), BTreeSet::new());
    for body in protocol::candidates(machine.library) {
        for protocol in &protocols {
            let Some(helper) = protocol.helper(machine, &body) else {
                continue;
            };
            let name = &body.function.name;
            helpers.entry(name.clone()).or_insert(helper);
            for word in [protocol.dead, protocol.one, protocol.live(SOME as i32)] {
                for argument in [0, SOME] {
                    let arguments = vec![Some(argument); body.function.params.len()];
                    let outcomes = protocol.run(machine, &body, &arguments, word);
                    words.extend(
                        outcomes
                            .iter()
                            .map(|it| (name.clone(), word, argument, it.word, it.warned)),
                    );
                }
            }
        }
    }
    let zero_is_gettable = protocols
        .iter()
        .any(|it| it.is_gettable(machine, 0) != Some(false));
    (!protocols.is_empty()).then(|| Response {
        dead: protocols.iter().map(|it| it.dead as u32).collect(),
        offset: machine.offset,
        helpers,
        behaviour: ir::hash((words, zero_is_gettable)),
        sites: sites(machine, &protocols, request),
    })
}

/// Runs the audit. Returns `None` if the dead value cannot be found.
pub(crate) fn audit(request: &Request) -> Result<Option<Response>, String> {
    let (mut library, mut sought) = (Library::of(&request.units)?, BTreeSet::new());
    let mut depth = 0;
    loop {
        // No member has the offset -1, so no access counts as `_refcount` until its offset is
        // found.
        let mut machine = Machine::new(&library, -1);
        let response = respond(&mut machine, request);
        let mut wanted = machine.wanted.into_inner();
        wanted.retain(|name, _| sought.insert(name.clone()));
        if wanted.is_empty() || depth == DEEPEST_FILE {
            return Ok(response);
        }
        let Units { units } = crate::ask(json!({ "define": wanted, "side": 0 }))?;
        for path in units {
            library.load(&path)?;
        }
        depth += 1;
    }
}
