// SPDX-License-Identifier: GPL-2.0

//! `bench ops`: times the refcounts of several kernel trees, which take turns in one process.
//!
//! Each line of input asks for one run of some of the objects, and each line of output is JSON.
//! After a `stopped` the process ends, since a thread is stuck in the tree's code.

mod fault;
mod functions;
mod turns;

use crate::number;
use functions::Object;
use std::{
    io::{self, Error, Result},
    time::Duration,
};
use turns::{Plan, Stage};

/// The workloads, in the order of `storm_loops` in `c/ops.c`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Workload {
    Hot,
    Batch,
    LastPut,
    FailedGet,
    Freeze,
}

impl Workload {
    const ALL: [(&str, Self); 5] = [
        ("hot", Self::Hot),
        ("batch", Self::Batch),
        ("last_put", Self::LastPut),
        ("failed_get", Self::FailedGet),
        ("freeze", Self::Freeze),
    ];

    fn named(name: &str) -> Result<Self> {
        let found = Self::ALL.iter().find(|row| row.0 == name);
        let unknown = || Error::other(format!("there is no workload '{name}'"));
        found.map(|row| row.1).ok_or_else(unknown)
    }

    /// Whether all threads work on one folio. Only an owner can make a last put or a freeze.
    fn is_shared(self) -> bool {
        !matches!(self, Self::LastPut | Self::Freeze)
    }
}

fn parse(line: &str, objects: usize, most_threads: usize) -> Result<Plan> {
    let bad = || Error::other("expected WORKLOAD CPU,... WARMUP_MS DURATION_MS OBJECT,...");
    let [workload, cpus, warmup, duration, chosen] = line.split(' ').collect::<Vec<_>>()[..] else {
        return Err(bad());
    };
    let plan = Plan {
        workload: Workload::named(workload)?,
        cpus: cpus.split(',').map(number).collect::<Result<_>>()?,
        warmup: Duration::from_millis(number(warmup)?),
        duration: Duration::from_millis(number(duration)?),
        objects: chosen.split(',').map(number).collect::<Result<_>>()?,
    };
    let fits = plan.cpus.len() <= most_threads && plan.objects.iter().all(|&it| it < objects);
    fits.then_some(plan).ok_or_else(bad)
}

/// Answers requests from standard input. The first line of output lists, for each object, the boot
/// code that could not run to its end.
pub fn serve(most_threads: usize, paths: &[&str]) -> Result<()> {
    fault::install()?;
    let load = |path: &&str| Object::load(path, most_threads);
    let objects: Vec<_> = paths.iter().map(load).collect::<Result<_>>()?;
    let unbooted = objects.iter().map(|it| it.boot().join(","));
    let unbooted: Vec<_> = unbooted.map(|it| format!("[{it}]")).collect();
    println!(r#"{{"unbooted":[{}]}}"#, unbooted.join(","));

    let mut stage = Stage::new(&objects, most_threads);
    for line in io::stdin().lines() {
        let results = stage.run(&parse(&line?, objects.len(), most_threads)?)?;
        println!(r#"{{"results":[{}]}}"#, results.join(","));
    }
    Ok(())
}
