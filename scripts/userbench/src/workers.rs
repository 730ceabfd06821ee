// SPDX-License-Identifier: GPL-2.0

//! Pinned threads or processes that work through one common window of time.

use crate::sys;
use std::{
    io::{Error, Result},
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

/// How long the first worker waits for the last, who may have been killed.
const MAX_DELAY: Duration = Duration::from_secs(120);

pub struct Plan {
    pub processes: bool,
    /// The CPU of each worker.
    pub cpus: Vec<u16>,
    pub warmup: Duration,
    pub duration: Duration,
}

/// What one call of a worker's step did.
pub struct Step {
    pub ops: u64,
    /// The time to count, if not all of the step's.
    pub timed: Option<Duration>,
}

struct Board<'a> {
    plan: &'a Plan,
    epoch: Instant,
    arrived: &'a AtomicU64,
    /// Nanoseconds from the epoch to the last arrival; 0 until then.
    started: &'a AtomicU64,
    failed: &'a AtomicU64,
    /// Each worker's operations and nanoseconds.
    scores: &'a [AtomicU64],
}

impl Board<'_> {
    fn common_start(&self) -> Result<Instant> {
        if self.arrived.fetch_add(1, SeqCst) + 1 == self.plan.cpus.len() as u64 {
            let now = self.epoch.elapsed().as_nanos() as u64;
            self.started.store(now.max(1), SeqCst);
        }
        while self.started.load(SeqCst) == 0 {
            if self.failed.load(SeqCst) != 0 || self.epoch.elapsed() > MAX_DELAY {
                return Err(Error::other("another worker did not start"));
            }
            thread::sleep(Duration::from_micros(200));
        }
        Ok(self.epoch + Duration::from_nanos(self.started.load(SeqCst)))
    }

    fn score(&self, id: usize, mut step: impl FnMut() -> Result<Step>) -> Result<()> {
        let warm = self.common_start()? + self.plan.warmup;
        while Instant::now() < warm {
            step()?;
        }
        let (mut ops, mut spent, mut now) = (0, Duration::ZERO, Instant::now());
        while ops == 0 || now < warm + self.plan.duration {
            let (before, done) = (now, step()?);
            now = Instant::now();
            ops += done.ops;
            spent += done.timed.unwrap_or(now - before);
        }
        self.scores[2 * id].store(ops, SeqCst);
        self.scores[2 * id + 1].store(spent.as_nanos() as u64, SeqCst);
        Ok(())
    }

    /// Formats the JSON fields `ops`, `elapsed_ns` and `threads`.
    fn fields(&self) -> String {
        let (mut all_ops, mut all_ns, mut threads) = (0, 0, Vec::new());
        for (cpu, score) in self.plan.cpus.iter().zip(self.scores.chunks(2)) {
            let (ops, ns) = (score[0].load(SeqCst), score[1].load(SeqCst));
            threads.push(format!(r#"{{"cpu":{cpu},"ops":{ops},"elapsed_ns":{ns}}}"#));
            all_ops += ops;
            all_ns += ns;
        }
        let (mean_ns, threads) = (all_ns / threads.len() as u64, threads.join(","));
        format!(r#""ops":{all_ops},"elapsed_ns":{mean_ns},"threads":[{threads}]"#)
    }
}

/// Each worker calls `prepare` with its number, and then repeats the step that it gets.
///
/// Must be called before the process has started any thread. Returns JSON fields.
pub fn run<S>(plan: &Plan, prepare: impl Fn(usize) -> Result<S> + Sync) -> Result<String>
where
    S: FnMut() -> Result<Step>,
{
    let words = sys::shared_words(3 + 2 * plan.cpus.len())?;
    let board = Board {
        plan,
        epoch: Instant::now(),
        arrived: &words[0],
        started: &words[1],
        failed: &words[2],
        scores: &words[3..],
    };
    let worker = &|id| {
        let outcome = prepare(id).and_then(|step| board.score(id, step));
        if let Err(error) = &outcome {
            board.failed.store(1, SeqCst);
            eprintln!("userbench: worker {id}: {error}");
        }
        outcome.is_ok()
    };
    // Workers inherit their CPU. On UML, that also puts a process's host stub on the host CPU
    // of the guest CPU that serves it, which moving it afterwards would not.
    let places = plan.cpus.iter().enumerate().map(|(id, &cpu)| {
        let pinned = sys::pin(cpu).inspect_err(|_| board.failed.store(1, SeqCst));
        pinned.map(|()| id)
    });
    let failures = if plan.processes {
        let start = |id| {
            // SAFETY: Only the other branch, `footprint` and `ops` start threads, and a run of
            // the program takes just one of the four ways, once.
            unsafe { sys::fork(|| worker(id)) }
        };
        let children: Result<Vec<_>> = places.map(|id| id.and_then(start)).collect();
        let outcomes = children?.into_iter().map(sys::Child::succeeded);
        outcomes.filter(|good| !good).count()
    } else {
        thread::scope(|scope| -> Result<usize> {
            let start = |id| thread::Builder::new().spawn_scoped(scope, move || worker(id));
            let threads: Result<Vec<_>> = places.map(|id| id.and_then(start)).collect();
            let outcomes = threads?.into_iter().map(|one| one.join().unwrap_or(false));
            Ok(outcomes.filter(|good| !good).count())
        })?
    };
    match failures {
        0 => Ok(board.fields()),
        _ => Err(Error::other(format!("{failures} of the workers failed"))),
    }
}
