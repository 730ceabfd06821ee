// SPDX-License-Identifier: GPL-2.0

//! What the threads of a storm do, and the table of workloads.

mod actor;
mod churn;
mod failed_get;
mod frames;
mod freeze;
mod hot;
mod last_put;
mod locks;
pub(crate) mod lookup;
mod mix;
pub(crate) mod pagecache;
pub(crate) mod pattern;
mod private;
mod read;

use crate::{
    buffer::{display, Refusal},
    engine::{Tally, Worker},
    plan::Plan,
    text::params::Key,
};
use core::fmt::Display;
use kernel::prelude::*;

pub(crate) trait Workload: Send + Sync {
    /// Runs before any thread does.
    fn prepare(&self, _controller: &Worker<'_>) {}

    /// One thread's whole run. The loop is inside, so that it makes no indirect call.
    fn work(&self, worker: &Worker<'_>);

    /// One get in hard interrupt context, if the workload takes `irq_us`.
    fn interrupt(&self, _worker: &Worker<'_>) {}

    /// Closes the books, after every thread has ended.
    fn settle(&self, controller: &Worker<'_>);

    /// Says so if the race that the workload exists for never happened.
    fn missing_race(&self, totals: &Tally) -> Option<&'static str>;

    fn memory_bytes(&self) -> u64;
}

/// What a workload asks of a protocol.
#[derive(Clone, Copy)]
pub(crate) enum Needs {
    GetPut,
    Refcount,
    /// That, or one of the older ways to guard lookups.
    Lookup,
    /// Nothing: it tests a lock, and `protocol` stays at its default.
    Lock,
}

type Created = Result<KBox<dyn Workload>, Refusal>;

fn boxed(workload: impl Workload + 'static) -> Created {
    Ok(KBox::new(workload, GFP_KERNEL)?)
}

pub(crate) struct Row {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
    pub(crate) needs: Needs,
    /// Its own keys. A key that no workload lists belongs to all.
    keys: &'static [&'static [Key]],
    pub(crate) create: fn(&Plan) -> Created,
}

/// The keys of a workload on [`frames::Frames`].
const FRAMES: &[Key] = &[Key::Folios, Key::Order];

/// The keys of one that makes speculative gets on them.
const GETS: &[Key] = &[Key::Guard, Key::Batch, Key::Start, Key::IrqUs];

pub(crate) const ALL: &[Row] = &[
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
];

pub(crate) const NAMES: &[&str] = &{
    let mut names = [""; ALL.len()];
    let mut index = 0;
    while index < ALL.len() {
        names[index] = ALL[index].name;
        index += 1;
    }
    names
};

impl Row {
    fn lists(&self, key: Key) -> bool {
        self.keys.iter().any(|keys| keys.contains(&key))
    }

    pub(crate) fn takes(&self, key: Key) -> bool {
        self.lists(key) || is_common(key)
    }
}

pub(crate) fn is_common(key: Key) -> bool {
    !ALL.iter().any(|row| row.lists(key))
}

/// Lists the workloads that take `key`, for a message.
pub(crate) fn taking(key: Key) -> impl Display {
    display(move |f| {
        let mut rows = ALL.iter().filter(|row| row.takes(key));
        rows.try_for_each(|row| write!(f, " {}", row.name))
    })
}
