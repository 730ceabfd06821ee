// SPDX-License-Identifier: GPL-2.0

//! Logs the start and the end of each storm. After a panic, the log is all that a user has.

use super::run::value;
use crate::{
    checker::Counter,
    engine::{Outcome, Run},
    plan::{Plan, Refusal},
    sys::buffer::render,
    util::display,
};
use core::fmt::Display;
use kernel::prelude::*;

/// Logs at the level that rcutorture uses, so that the line also reaches a quiet console.
fn log(line: impl Display) {
    if let Ok(Ok(line)) = render(line).as_deref().map(core::str::from_utf8) {
        pr_alert!("{line}\n");
    }
}

/// Logs the storm's keys. Writing them to `run` repeats the storm.
pub(crate) fn start(plan: &Plan) {
    let shown = |name| matches!(name, "protocol" | "workload") || plan.params.given(name).is_some();
    log(display(|f| {
        f.write_str("start:")?;
        let mut keys = plan.params.iter().filter(|(key, _)| shown(key.name));
        keys.try_for_each(|(key, parsed)| write!(f, " {}={}", key.name, value(plan, key, parsed)))
    }));
}

pub(crate) fn end(run: &Run, outcome: Result<&Outcome, &Refusal>) {
    match outcome {
        Ok(outcome) => log(format_args!(
            "end: {} seed={} ops={} violations={} unknown={}",
            outcome.verdict.name(),
            run.plan.seed,
            outcome.totals.get(Counter::Ops),
            run.log.total(),
            run.log.unknown(),
        )),
        Err(refusal) => log(format_args!("end: refused: {refusal}")),
    }
}
