// SPDX-License-Identifier: GPL-2.0

//! Runs a model under loom, and turns a failure into a value.

use crate::{checker::Finding, protocol::planted::Bug};
use std::{panic, rc::Rc, time::Instant};

/// The violation kind that replaces loom's own message for a data race.
pub(crate) const DATA_RACE: &str = "data_race";

/// Runs `model` in every execution that has at most `preemptions`, or in all of them.
///
/// The error is the first failure's message. By convention that starts with a violation kind.
pub(crate) fn explore(
    preemptions: Option<usize>,
    model: impl Fn() + Send + Sync + 'static,
) -> Result<(), String> {
    let mut builder = loom::model::Builder::new();
    // The environment must not cut a proof short.
    builder.preemption_bound = preemptions;
    builder.max_duration = None;
    builder.max_permutations = None;
    panic::catch_unwind(panic::AssertUnwindSafe(|| builder.check(model))).map_err(|cause| {
        let text = cause.downcast_ref::<String>().map(String::as_str);
        let text = text.or(cause.downcast_ref::<&str>().copied());
        match text.expect("a panic has a message").trim() {
            text if text.starts_with("Causality violation") => DATA_RACE.into(),
            text => text.into(),
        }
    })
}

/// Fails the model if the checker has made a finding.
pub(crate) fn judge(finding: Option<Finding>) {
    if let Some(finding) = finding {
        panic!("{}: {}", finding.kind.name(), finding.detail);
    }
}

/// Runs each of up to five `actors` on a thread of its own, and waits for them.
pub(crate) fn race<T: 'static>(shared: &Rc<T>, actors: &[fn(&T)]) {
    let (first, others) = actors.split_first().expect("a race has actors");
    let spawn = |&actor: &fn(&T)| {
        let shared = shared.clone();
        loom::thread::spawn(move || actor(&shared))
    };
    let threads: Vec<_> = others.iter().map(spawn).collect();
    first(shared);
    for thread in threads {
        thread.join().unwrap();
    }
}

/// Whether `message` reports a violation of this `kind`, and not some other panic.
fn is(message: &str, kind: &str) -> bool {
    message.split([':', ',', ' ']).next() == Some(kind)
}

/// Asserts that `outcome` is a violation of this `kind`.
#[track_caller]
pub(crate) fn assert_finds(outcome: Result<(), String>, kind: &str) {
    let found = outcome.expect_err("the model passed");
    assert!(is(&found, kind), "expected {kind}, found {found}");
}

/// Asserts that `model`, in which `bug` is planted, finds a violation of this `kind`.
///
/// Prints the line that `folio-storm matrix` reads. The calling test's name must contain `planted`.
#[track_caller]
pub(crate) fn catches(bug: Bug, kind: &str, model: impl FnOnce() -> Result<(), String>) {
    let start = Instant::now();
    let outcome = model();
    let (name, ns) = (bug.name(), start.elapsed().as_nanos());
    match &outcome {
        Err(why) if is(why, kind) => println!("planted {name} caught in {ns} ns: {why}"),
        _ => println!("planted {name} missed in {ns} ns"),
    }
    assert_finds(outcome, kind);
}

#[test]
fn another_failure_is_not_the_expected_one() {
    let finds = |message: &'static str| {
        let outcome = explore(None, move || panic!("{message}"));
        panic::catch_unwind(|| assert_finds(outcome, "leak")).is_ok()
    };
    assert!(finds("leak") && finds("leak: of a page"));
    assert!(!finds("double_free") && !finds("leaked") && !finds("attempt to add with overflow"));
}
