// SPDX-License-Identifier: GPL-2.0

//! `churn`: last puts, frees and reuse as another type and order, against stale pointers.

use super::{
    mix::{Mix, Weights, DRIFT},
    Needs, Row, GETS, SCALED_POOL_KEYS,
};

/// Every thread plays both parts, so that two are enough to steal a zero.
const WEIGHTS: Weights = Weights::new(1, 0, 1);

pub(super) const ROW: Row = Row {
    name: "churn",
    help: "last puts, frees and reuse race with getters that hold stale pointers",
    needs: Needs::Refcount,
    keys: &[SCALED_POOL_KEYS, GETS, DRIFT],
    create: |plan| Mix::create(plan, WEIGHTS, 0),
};
