// SPDX-License-Identifier: GPL-2.0

//! `freeze`: getters against freezers, who rewrite the payload while the folio is frozen.

use super::{
    mix::{Mix, Weights, DRIFT},
    pool::per_group,
    Needs, Row, GETS, SCALED_POOL_KEYS,
};
use crate::plan::{keys, refuse, MAX_THREADS};

pub(super) const ROW: Row = Row {
    name: "freeze",
    help: "getters race with freezers, which rewrite each folio's data while it is frozen",
    needs: Needs::Refcount,
    keys: &[
        SCALED_POOL_KEYS,
        GETS,
        DRIFT,
        Own::KEYS.with_default("freezers", per_group),
    ],
    create: |plan| {
        let Own { freezers } = Own::of(&plan.params);
        if freezers > plan.threads {
            refuse!("'freezers': there are only {} threads", plan.threads);
        }
        Mix::create(plan, Weights::GETTER, freezers)
    },
};

keys! {
    struct Own {
        freezers: usize = 1, Number(1, MAX_THREADS),
            "the number of threads that freeze; by default one in 4";
    }
}
