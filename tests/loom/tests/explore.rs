// SPDX-License-Identifier: GPL-2.0

//! Runs a model under loom, and turns a failure into a value.

use crate::protocol::planted::Bug;
use std::{panic, rc::Rc, time::Instant};

/// What loom's own message for a data race is reported as.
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

/// Asserts that `outcome` is a violation of this `kind`.
#[track_caller]
pub(crate) fn assert_finds(outcome: Result<(), String>, kind: &str) {
    let found = outcome.expect_err("the model passed");
    assert!(found.starts_with(kind), "expected {kind}, found {found}");
}

/// Runs `models`, in which `bug` is planted, and prints the line that `folio-storm matrix` reads.
///
/// Returns whether they caught it. The calling test's name must contain `planted`.
#[must_use]
pub(crate) fn catches(bug: &str, models: impl FnOnce() -> Result<(), String>) -> bool {
    let start = Instant::now();
    let outcome = models();
    let ns = start.elapsed().as_nanos();
    match &outcome {
        Ok(()) => println!("planted {bug} missed in {ns} ns"),
        Err(why) => println!("planted {bug} caught in {ns} ns: {why}"),
    }
    outcome.is_err()
}

/// Asserts that `model` [`catches`] `bug`, as a violation of this `kind`.
#[track_caller]
pub(crate) fn catches_as(bug: Bug, kind: &str, model: impl FnOnce() -> Result<(), String>) {
    let mut outcome = Ok(());
    let _ = catches(bug.name(), || {
        outcome = model();
        outcome.clone()
    });
    assert_finds(outcome, kind);
}
