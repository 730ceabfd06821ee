// SPDX-License-Identifier: GPL-2.0

//! `freeze`: getters against freezers, who rewrite the payload while the folio is frozen.

use super::{
    mix::{Mix, Weights},
    Needs, Row, FRAMES, GETS,
};
use crate::{
    buffer::refuse,
    engine::{Counter, Tally},
    plan::Plan,
    text::params::Key,
};

pub(super) const ROW: Row = Row {
    name: "freeze",
    help: "getters against freezers, who rewrite the payload while frozen",
    needs: Needs::Refcount,
    keys: &[FRAMES, GETS, &[Key::Drift, Key::Freezers]],
    create: |plan| {
        if plan.params[Key::Freezers] > plan.params[Key::Threads] {
            refuse!("'freezers': there are only {} threads", plan.threads());
        }
        Mix::create(plan, role, missing_race)
    },
};

fn role(plan: &Plan, thread: usize) -> Weights {
    let freezer = (thread as u64) < plan.params[Key::Freezers];
    Weights {
        get: (!freezer).into(),
        freeze: freezer.into(),
        churn: 0,
    }
}

fn missing_race(totals: &Tally) -> Option<&'static str> {
    (!totals.any(Counter::Freezes) || !totals.any(Counter::FailedGets))
        .then_some("no getter met a frozen folio")
}
