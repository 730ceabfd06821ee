// SPDX-License-Identifier: GPL-2.0

//! Audits the code that stores a count, or changes one without a test.
//!
//! Mainline's dead pages rest at 0. So callers kill a page by storing 0, revive one by an
//! increment, and may let a plain decrement be the last. None of that holds once a patch gives dead
//! pages another value. The patch may name its helpers as it likes, so they are run to see what
//! they do.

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

/// How many files deep the functions and the variables that the helpers use are looked for.
const DEEPEST_FILE: usize = 3;

#[derive(Deserialize)]
pub(crate) struct Request {
    /// The tree's put, get and freeze, and if calls are to be judged, its helpers.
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
    /// The words at which dead pages rest, one for each protocol that the tree can boot with.
    dead: BTreeSet<u32>,
    offset: i64,
    helpers: BTreeMap<Name, Helper>,
    /// A hash of what the helpers do, which changes if a site's ruling may.
    behaviour: u64,
    sites: Vec<Site>,
}

/// Whether the patch has traded an increment for a store in the function that makes `call`.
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
                    "it looks broken, but only another config than the patch's builds it",
                )
            }
            Some(it) => it,
            None => judge::settled("dead pages rest at 0"),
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
    // That run began with an unknown word, so what it lacked was not to blame for the word.
    machine.wanted.take();
    let machine = &*machine;
    let mut protocols: Vec<_> = protocol::protocols(machine)?.into_iter().collect();
    // A word that a get takes is no dead value. The explorer reports that.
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

/// None if the dead value cannot be found.
pub(crate) fn audit(request: &Request) -> Result<Option<Response>, String> {
    let (mut library, mut sought) = (Library::of(&request.units)?, BTreeSet::new());
    let mut depth = 0;
    loop {
        // No offset is negative, so until the word's is known no access is taken for one to it.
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
