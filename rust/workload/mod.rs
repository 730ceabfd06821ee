// SPDX-License-Identifier: GPL-2.0

//! What the threads of a storm do, and the table of workloads.

mod actor;
mod callers;
mod churn;
mod dead_pages;
mod failed_get;
mod freeze;
mod hot;
mod last_put;
mod locks;
pub(crate) mod lookup;
mod mix;
pub(crate) mod pagecache;
mod pattern;
pub(crate) mod pool;
mod private;
mod read;

use crate::{
    engine::{Run, Workload},
    plan::{Keys, Needs, Plan, Refusal, WorkloadSpec, Workloads},
};
use kernel::{prelude::*, sync::Arc};

type Created = Result<KBox<dyn Workload>, Refusal>;

fn boxed(workload: impl Workload + 'static) -> Created {
    Ok(KBox::new(workload, GFP_KERNEL)?)
}

/// For [`Workload::missing_race`]. A row says whether something is required, whether it happened,
/// and what to say if it did not.
fn first_missing<const N: usize>(rows: [(bool, bool, &'static str); N]) -> Option<&'static str> {
    let mut rows = rows.into_iter();
    rows.find_map(|(required, happened, missing)| (required && !happened).then_some(missing))
}

struct Row {
    name: &'static str,
    help: &'static str,
    needs: Needs,
    /// A key that no workload lists belongs to all.
    keys: &'static [Keys],
    create: fn(&Plan) -> Created,
}

/// The keys of a workload on a [`pool::Pool`].
const POOL_KEYS: Keys = Keys::settings(&["folios", "order", "node"]);

/// The same keys, for a workload that needs each folio to have no holder now and then.
const SCALED_POOL_KEYS: Keys = POOL_KEYS.with_default("folios", pool::per_group);

/// The keys of a workload that makes speculative gets.
const GETS: Keys = Keys::settings(&["guard", "batch", "start", "irq_us"]);

const ALL: &[Row] = &[
    hot::ROW,
    private::ROW,
    freeze::ROW,
    churn::ROW,
    mix::ROW,
    last_put::ROW,
    failed_get::ROW,
    pagecache::ROW,
    read::ROW,
    lookup::ROW,
    locks::vma_lock::ROW,
    locks::page_lock::ROW,
    callers::ROW,
    dead_pages::ROW,
];

/// Defines an array with one element for each row.
macro_rules! for_each_row {
    (|$row:ident| $element:expr) => {{
        let $row = &ALL[0];
        let mut elements = [$element; ALL.len()];
        let mut index = 1;
        while index < ALL.len() {
            let $row = &ALL[index];
            elements[index] = $element;
            index += 1;
        }
        elements
    }};
}

const SPECS: &[WorkloadSpec] = &for_each_row!(|row| WorkloadSpec {
    name: row.name,
    help: row.help,
    needs: row.needs,
    keys: row.keys,
});
const NAMES: &[&str] = &for_each_row!(|row| row.name);

pub(crate) static WORKLOADS: Workloads = Workloads::new(SPECS, NAMES);

pub(crate) fn plan(text: &[u8]) -> Result<Plan, Refusal> {
    Plan::parse(text, &WORKLOADS)
}

/// Allocates all that `plan` needs, short of its threads.
pub(crate) fn new_run(plan: Plan) -> Result<Arc<Run>, Refusal> {
    let workload = (ALL[plan.workload].create)(&plan)?;
    Run::new(plan, workload)
}
