// SPDX-License-Identifier: GPL-2.0

//! One run of several objects. The run is cut into short turns, so that noise on the host affects
//! all the objects equally.

use super::{
    fault,
    functions::{Cpu, Folio, Object, PLACEMENTS},
    Workload,
};
use crate::sys;
use std::{
    hash::{BuildHasher, RandomState},
    hint,
    io::{Error, Result},
    process,
    sync::{
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc::channel,
    },
    thread,
    time::{Duration, Instant},
};

const TURN: Duration = Duration::from_millis(1);
/// The time between two reads of the clock. It is short enough for a turn to use every placement.
const CALL: Duration = Duration::from_micros(12);
/// The number of operations in each call, until their speed has been measured.
const FIRST_CALL: u64 = 64;
/// The cost of a contended cache line depends on its address, so each round picks one of this many
/// folios.
const FOLIOS: usize = 4096;

pub struct Plan {
    pub workload: Workload,
    /// The CPU of each thread.
    pub cpus: Vec<u16>,
    /// Each object gets this much warm-up, and then runs for `duration`.
    pub warmup: Duration,
    pub duration: Duration,
    pub objects: Vec<usize>,
}

struct Turn {
    object: usize,
    /// The index of the first thread's folio.
    folio: usize,
    /// The placement that is called first.
    placement: usize,
}

/// What one thread did with one object.
#[derive(Clone, Copy, Default)]
struct Score {
    ops: u64,
    elapsed: Duration,
    on_cpu: Duration,
    wrong: Option<&'static str>,
}

/// A barrier that spins, because a thread that slept would start late.
struct Barrier {
    threads: usize,
    arrivals: AtomicUsize,
}

impl Barrier {
    fn wait(&self) {
        let all = (self.arrivals.fetch_add(1, SeqCst) + 1).next_multiple_of(self.threads);
        for spins in 0u64.. {
            match self.arrivals.load(SeqCst) >= all {
                true => break,
                false if spins < 1000 => hint::spin_loop(),
                false => thread::yield_now(),
            }
        }
    }
}

pub struct Stage<'a> {
    objects: &'a [Object],
    folios: Vec<Folio>,
    seed: RandomState,
    draws: u64,
}

/// What the threads of one series of turns share.
struct Series<'a> {
    stage: &'a Stage<'a>,
    plan: &'a Plan,
    turns: &'a [Turn],
    /// The number of operations in one call, which is the same for every object.
    call: u64,
    barrier: Barrier,
    /// The object to blame for a fault.
    current: AtomicUsize,
}

impl Series<'_> {
    fn turn(&self, id: usize, cpu: &Cpu<'_>, turn: &Turn, score: &mut Score) {
        let workload = self.plan.workload;
        let (frozen, owner) = (
            workload == Workload::FailedGet,
            id == 0 || !workload.is_shared(),
        );
        let folio = &self.stage.folios[turn.folio + if owner { id } else { 0 }];
        if owner {
            cpu.prepare(folio, frozen);
        }
        self.barrier.wait();

        let (used, start) = (sys::cpu_time(), Instant::now());
        let (mut ops, mut wrong, mut elapsed) = (0, 0, Duration::ZERO);
        let mut placement = turn.placement;
        while elapsed < TURN {
            wrong += cpu.run(workload, placement, folio, self.call);
            // An odd stride visits every placement, and spreads out those that a short turn visits.
            placement = (placement + 27) % PLACEMENTS;
            ops += self.call;
            elapsed = start.elapsed();
        }
        score.on_cpu += sys::cpu_time() - used;
        score.ops += ops;
        score.elapsed += elapsed;
        self.barrier.wait();

        let frees = ops * u64::from(workload == Workload::LastPut);
        let found = match workload {
            Workload::FailedGet if wrong != 0 => Some("a get succeeded on a frozen folio"),
            Workload::Freeze if wrong != 0 => Some("the only holder could not freeze its folio"),
            _ if wrong != 0 => Some("a get failed on a live folio"),
            _ => match cpu.take_frees() {
                freed if freed < frees => Some("the last put did not free the folio"),
                freed if freed > frees => Some("a folio was freed while it was held"),
                _ if cpu.count(folio) != i32::from(!frozen) => Some("the final count was wrong"),
                _ => None,
            },
        };
        score.wrong = score.wrong.or(found);
        self.barrier.wait();
    }

    /// Plays every turn as thread `id`, and returns its score for each object.
    fn play(&self, id: usize) -> Result<Vec<Score>> {
        // The others wait for this thread, so it takes its turns even if it cannot be pinned.
        let pinned = sys::pin(self.plan.cpus[id]);
        let mut scores = vec![Score::default(); self.stage.objects.len()];
        for turn in self.turns {
            self.current.store(turn.object, SeqCst);
            let score = &mut scores[turn.object];
            self.stage.objects[turn.object].as_cpu(id, |cpu| self.turn(id, cpu, turn, score));
        }
        pinned.map(|()| scores)
    }

    /// Runs all the threads, and returns the scores by thread and then by object.
    fn play_all(&self) -> Result<Vec<Vec<Score>>> {
        thread::scope(|scope| {
            let (sender, running) = channel();
            let start = |id| {
                let sender = sender.clone();
                scope.spawn(move || (self.play(id), drop(sender)).0)
            };
            let threads: Vec<_> = (0..self.plan.cpus.len()).map(start).collect();
            drop(sender);
            let expected = TURN * (self.turns.len() * threads.len()) as u32;
            if let Some(stop) = fault::wait(&running, expected) {
                let object = self.current.load(SeqCst);
                let why = self.stage.objects[object].describe(stop);
                println!(r#"{{"stopped":{object},"why":{why}}}"#);
                process::exit(0);
            }
            let died = |_| Error::other("a thread died");
            let scores = threads.into_iter().map(|it| it.join().map_err(died)?);
            scores.collect()
        })
    }
}

/// Formats the scores as JSON, with the field names of the module's results.
fn json(scores: &[Score], warmup: &[Score]) -> String {
    let ops: u64 = scores.iter().map(|it| it.ops).sum();
    let elapsed = scores.iter().map(|it| it.elapsed).sum::<Duration>() / scores.len() as u32;
    // At this much CPU time, two threads were running at once for at least half of the time.
    let raced = scores.iter().map(|it| it.on_cpu).sum::<Duration>() >= elapsed * 3 / 2;
    let wrong = warmup.iter().chain(scores).find_map(|it| it.wrong);
    let threads = scores.iter().map(|it| format!(r#"{{"ops":{}}}"#, it.ops));
    format!(
        r#"{{"ops":{ops},"elapsed_ns":{},"threads":[{}],"raced":{raced},"wrong":"{}"}}"#,
        elapsed.as_nanos(),
        threads.collect::<Vec<_>>().join(","),
        wrong.unwrap_or("")
    )
}

impl<'a> Stage<'a> {
    pub fn new(objects: &'a [Object], most_threads: usize) -> Self {
        Self {
            objects,
            folios: (0..FOLIOS + most_threads).map(|_| Folio::new()).collect(),
            seed: RandomState::new(),
            draws: 0,
        }
    }

    fn random(&mut self) -> usize {
        self.draws += 1;
        self.seed.hash_one(self.draws) as usize
    }

    /// Plans the turns. In each round every object has one turn on the same folio, in random order.
    fn turns(&mut self, plan: &Plan, each: Duration) -> Vec<Turn> {
        let mut turns = Vec::new();
        for _ in 0..(each.as_nanos() / TURN.as_nanos()).max(1) {
            let (mut order, folio) = (plan.objects.clone(), self.random() % FOLIOS);
            order.sort_by_cached_key(|_| self.random());
            turns.extend(order.into_iter().map(|object| Turn {
                object,
                folio,
                placement: self.random() % PLACEMENTS,
            }));
        }
        turns
    }

    fn series(&mut self, plan: &Plan, each: Duration, call: u64) -> Result<Vec<Vec<Score>>> {
        let turns = &self.turns(plan, each);
        let series = Series {
            stage: self,
            plan,
            turns,
            call,
            barrier: Barrier {
                threads: plan.cpus.len(),
                arrivals: AtomicUsize::new(0),
            },
            current: AtomicUsize::new(0),
        };
        series.play_all()
    }

    /// Runs the plan, and returns a result for each of its objects.
    pub fn run(&mut self, plan: &Plan) -> Result<Vec<String>> {
        let warmup = self.series(plan, plan.warmup, FIRST_CALL)?;
        // Size the calls for the fastest object, which reading the clock would otherwise slow the
        // most.
        let rate = |it: &Score| it.ops as f64 / it.elapsed.as_secs_f64();
        let fastest = warmup.iter().flatten().map(rate).fold(0.0, f64::max);
        let call = (fastest * CALL.as_secs_f64()) as u64;
        let scores = self.series(plan, plan.duration, call.max(FIRST_CALL))?;

        let of = |all: &[Vec<Score>], object: usize| -> Vec<Score> {
            all.iter().map(|thread| thread[object]).collect()
        };
        let result = |&object| json(&of(&scores, object), &of(&warmup, object));
        Ok(plan.objects.iter().map(result).collect())
    }
}
